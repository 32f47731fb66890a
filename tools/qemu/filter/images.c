#include "qemu/osdep.h"

#include "block/block_int.h"
#include "block/dirty-bitmap.h"
#include "qapi/qmp/qdict.h"
#include "qapi/qmp/qnum.h"
#include "qapi/qmp/qstring.h"
#include "qemu/cutils.h"

#include "images.h"

char *qcbt_absolute_path(const char *path)
{
    g_autofree char *here = g_get_current_dir();
    return *path == '/' ? g_strdup(path) : g_build_filename(here, path, NULL);
}

static bool is_driver(const BlockDriverState *bs, const char *name)
{
    return strcmp(bs->drv->format_name, name) == 0;
}

/* A descriptor that QEMU was handed has no path to look at. */
static bool is_local_file(const BlockDriverState *bs)
{
    return (is_driver(bs, "file") || is_driver(bs, "host_device")) &&
           !g_str_has_prefix(bs->filename, "/dev/fdset/");
}

/* The option is a number or a text, as it was given. */
static uint64_t raw_offset(const BlockDriverState *bs)
{
    QObject *option = is_driver(bs, "raw") ? qdict_get(bs->options, "offset") : NULL;
    uint64_t offset = 0;
    if (qobject_to(QNum, option))
        qnum_get_try_uint(qobject_to(QNum, option), &offset);
    else if (qobject_to(QString, option))
        qemu_strtosz(qstring_get_str(qobject_to(QString, option)), NULL, &offset);
    return offset;
}

static bool passes_bytes_on(const BlockDriverState *bs)
{
    return bs->drv->is_filter || (is_driver(bs, "raw") && !raw_offset(bs));
}

/* Nodes that change no byte are left out, so that adding one is no change to the disk. */
static void add_node(struct qcbt_images *images, BlockDriverState *bs, bool is_backing)
{
    BdrvChild *child;
    BdrvDirtyBitmap *bitmap;
    FOR_EACH_DIRTY_BITMAP (bs, bitmap)
        images->has_bitmaps |= !is_backing && bdrv_dirty_bitmap_get_persistence(bitmap);
    if (is_local_file(bs))
        g_ptr_array_add(is_backing ? images->read_only_paths : images->written_paths,
                        qcbt_absolute_path(bs->filename));
    else if (!passes_bytes_on(bs) && !QLIST_EMPTY(&bs->children))
        g_string_append_printf(images->layout, "%s+%" PRIu64 " ", bs->drv->format_name,
                               raw_offset(bs));
    QLIST_FOREACH (child, &bs->children, next)
        if (child != bs->backing)
            add_node(images, child->bs, is_backing);
    if (bs->backing)
        add_node(images, bs->backing->bs, is_backing || !bs->drv->is_filter);
}

struct qcbt_images *qcbt_images_new(BlockDriverState *top)
{
    struct qcbt_images *images = g_new0(struct qcbt_images, 1);
    images->layout = g_string_new("");
    images->written_paths = g_ptr_array_new_with_free_func(g_free);
    images->read_only_paths = g_ptr_array_new_with_free_func(g_free);
    images->written = g_ptr_array_new_with_free_func((GDestroyNotify)cbt_device_close);
    add_node(images, top, false);
    while (passes_bytes_on(top))
        top = bdrv_primary_bs(top);
    const char *path = images->written_paths->len ? images->written_paths->pdata[0] : "";
    images->raw = is_local_file(top) ? g_strdup(path) : NULL;
    images->description = g_strdup_printf("QEMU, %s %.900s", top->drv->format_name, path);
    return images;
}

void qcbt_images_free(struct qcbt_images *images)
{
    g_ptr_array_unref(images->written);
    g_ptr_array_unref(images->written_paths);
    g_ptr_array_unref(images->read_only_paths);
    g_string_free(images->layout, TRUE);
    g_free(images->description);
    g_free(images->raw);
    g_free(images);
}

int qcbt_images_open(struct qcbt_images *images, uint64_t size)
{
    /* Opening these as devices would drop from the page cache what many guests may share. */
    for (guint i = 0; i < images->read_only_paths->len; i++) {
        struct stat status;
        if (!stat(images->read_only_paths->pdata[i], &status) && S_ISREG(status.st_mode))
            g_string_append_printf(images->layout, "%jd@%jd.%ld ", (intmax_t)status.st_size,
                                   (intmax_t)status.st_mtim.tv_sec, status.st_mtim.tv_nsec);
    }
    for (guint i = 0; i < images->written_paths->len; i++) {
        cbt_device *device;
        uint64_t length;
        int rc = cbt_device_open_file(images->written_paths->pdata[i],
                                      CBT_FILE_READ_ONLY | CBT_FILE_NO_LOCK, &device);
        if (rc)
            return rc;
        g_ptr_array_add(images->written, device);
        if (cbt_device_get_size(device, &length) || length != size)
            g_clear_pointer(&images->raw, g_free);
    }
    return 0;
}

static int stamp_of(cbt_device *device, uint8_t stamp[CBT_STAMP_SIZE])
{
    cbt_device_ops ops = {.struct_size = sizeof ops};
    void *self;
    int rc = cbt_device_get_ops(device, &ops, &self);
    memset(stamp, 0, CBT_STAMP_SIZE);
    return rc ? rc : ops.stamp(self, stamp);
}

int qcbt_images_stamp(const struct qcbt_images *images, uint8_t stamp[CBT_STAMP_SIZE])
{
    /* As it is, the library can also tell from it which disk this is, and cbtctl gets the same. */
    if (images->written->len <= 1)
        return images->written->len ? stamp_of(images->written->pdata[0], stamp) : 0;
    g_autoptr(GChecksum) sum = g_checksum_new(G_CHECKSUM_SHA512);
    gsize length = CBT_STAMP_SIZE;
    for (guint i = 0; i < images->written->len; i++) {
        int rc = stamp_of(images->written->pdata[i], stamp);
        if (rc)
            return rc;
        g_checksum_update(sum, stamp, CBT_STAMP_SIZE);
    }
    g_checksum_get_digest(sum, stamp, &length);
    return 0;
}
