/* Links libcbt-storage, whose errors must show in the same libcbt that the program uses. */
#include <libcbt/cbt.h>
#include <libcbt/storage.h>

int main(void)
{
    return cbt_storage_remove(NULL, "vda") != CBT_E_INVALID || !cbt_error_message()[0];
}
