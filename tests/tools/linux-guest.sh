# shellcheck shell=bash
# The soaks' Linux guest, which writes to ext4 on NVMe, and the check of its backups. The script
# that sources this starts it, as $guest, with its console in console.log.
declare sources guest

fetch_kernel() {
    local package
    if [[ -n ${CBT_GUEST_KERNEL-} ]]; then
        cp "$CBT_GUEST_KERNEL" kernel
        return
    fi
    package=$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends: linux-image/ {print $2}') ||
        true
    [[ $package ]] || fail "found no kernel: run apt-get update, or set CBT_GUEST_KERNEL"
    apt-get download "$package"
    dpkg-deb --fsys-tarfile ./*.deb | tar -xO --wildcards './boot/vmlinuz-*' >kernel
    rm ./*.deb
}

make_initramfs() {
    mkdir -p root/{bin,dev,mnt,proc}
    cp "$(command -v busybox)" root/bin/
    cp "$sources/tests/tools/guest-init" root/init
    (cd root && find . | cpio --quiet -o -H newc) >initramfs
}

files_written() {
    grep -c '^wrote' console.log 2>/dev/null || true
}

has_written() {
    ! is_gone "$guest" || fail "the guest stopped"
    (($(files_written) >= $1))
}

# check_backup <id>
check_backup() {
    local file status=0 count=0
    qemu-img convert -O raw "$1.qcow2" restored.img
    dumpe2fs -h restored.img 2>/dev/null >superblock
    grep -q needs_recovery superblock || fail "$1 was not taken from a mounted file system"
    e2fsck -p -E journal_only restored.img || status=$?
    ((status <= 1))
    e2fsck -fn restored.img
    rm -rf ./done
    debugfs -R 'rdump done .' restored.img
    for file in done/*/*; do
        same "${file##*/}" "$(md5sum <"$file" | cut -c 1-32)"
        count=$((count + 1))
    done
    echo "     $1: $(stat -c %s "$1.qcow2") bytes, $count files checked" >>notes
}
