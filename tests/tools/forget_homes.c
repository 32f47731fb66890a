/* forget_homes STORE VOL: leaves the volume's attributes as release 1.0 wrote them. */
#include <libcbt/cbt.h>

int main(int argc, char **argv)
{
    cbt_store *store = NULL;
    size_t length;
    char home[8192];
    return argc != 3 || cbt_store_open(argv[1], NULL, &store) ||
           cbt_attribute_get(store, argv[2], "cbtctl.home", home, sizeof home, &length) ||
           cbt_attribute_set(store, argv[2], "cbtctl.home", NULL, 0) || cbt_store_close(store);
}
