#!/lab/busybox sh
# The guest's only process at first. /lab/settings defines `mount_shares` and `job`.
set -e
/lab/busybox mkdir -p /lab/bin /proc /sys /dev /tmp /run /etc /out
/lab/busybox --install -s /lab/bin
export PATH=/lab/bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
ln -s /proc/self/fd /dev/fd
ln -s /proc/self/fd/0 /dev/stdin
chmod 1777 /tmp
echo 'root:x:0:0::/tmp:/bin/sh' >/etc/passwd
ip link set lo up
for module in /lab/modules/*; do
    case $module in *hwsim*) insmod "$module" radios=0 ;; *) insmod "$module" ;; esac
done

share() { # tag, folder, options
    mkdir -p "$2"
    mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,$3" "$1" "$2"
}
. /lab/settings
mount_shares
for folder in bin sbin lib lib64; do ln -s "usr/$folder" "/$folder"; done

export PATH=/usr/sbin:/usr/bin:/lab/bin HOME=/tmp LANG=C.UTF-8 COLUMNS=100
export PYTHONDONTWRITEBYTECODE=1 OMP_NUM_THREADS=1 NUMBA_CACHE_DIR=/tmp/numba
export PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 PYTEST_PLUGINS=pytest_timeout
set +e
job
echo $? >/out/status
dmesg >/out/dmesg.txt
poweroff -f
