#!/usr/bin/env bash
# boot_systemd.sh SOURCE PYTHON SITE_PACKAGES WORK
#
# Boots systemd in a container that has the example unit and config unchanged, and runs under_systemd.py there. Its root
# is in memory, with this machine's /usr read-only. WORK has the bundle and a drive, and takes the output.
set -euo pipefail
source=$1 python=$2 site=$3 work=$4

if [[ ${5-} != inside ]]; then
    # systemd takes over the control group that it is started in, so it gets an empty one.
    groups=$(mktemp -d)
    mount -t cgroup2 none "$groups"
    mkdir "$groups/edgevs-test-$$"
    trap 'find "$groups/edgevs-test-$$" -depth -type d -exec rmdir {} +; umount "$groups"' EXIT
    (
        echo "$BASHPID" >"$groups/edgevs-test-$$/cgroup.procs"
        exec unshare --mount --pid --fork --cgroup --uts --ipc bash "$0" "$@" inside
    )
    exit
fi

root=$(mktemp -d)
mount -t tmpfs -o mode=755 none "$root"
cd "$root"
mkdir -p dev etc/systemd/system proc run sys tmp var/{cache,lib,log,tmp} work opt/edgevs/venv/bin old
lend() { mkdir -p "$2" && mount --bind -o ro "$1" "$2"; }
lend /usr usr
for folder in bin sbin lib lib64; do ln -s "usr/$folder" "$folder"; done
lend "${python%/bin/*}" opt/edgevs/python
lend "$site" opt/edgevs/site
lend "$source" opt/edgevs/source
mount --bind "$work" work
mount -t proc none proc
lend proc/sys proc/sys
mount -t sysfs -o ro none sys
mount -t cgroup2 none sys/fs/cgroup
mount -t tmpfs -o mode=755 none dev
for device in null zero full random urandom; do cp -a "/dev/$device" dev/; done

cp -r "$work/bundle" opt/edgevs/
cp "$source/examples/edgevs.toml" etc/
cp "$source/examples/edgevs.service" etc/systemd/system/
cat >opt/edgevs/venv/bin/python <<END
#!/bin/sh
export PYTHONHOME=/opt/edgevs/python LD_LIBRARY_PATH=/opt/edgevs/python/lib
export PYTHONPATH=/opt/edgevs/source:/opt/edgevs/source/runtime:/opt/edgevs/source/exporters:/opt/edgevs/site
exec /opt/edgevs/python/bin/${python##*/} -S "\$@"
END
printf '#!/bin/sh\nexec /opt/edgevs/venv/bin/python -m edgevs "$@"\n' >opt/edgevs/venv/bin/edgevs
chmod -R a+rX opt/edgevs/bundle
chmod a+rx opt/edgevs/venv/bin/*

cp -L /etc/{ld.so.cache,os-release} etc/
printf '%s\n' root:x:0:0::/:/bin/sh edgevs:x:999:999::/nonexistent:/bin/false >etc/passwd
printf '%s\n' root:x:0: dialout:x:20: video:x:44: render:x:108: edgevs:x:999: >etc/group
printf '[Manager]\nDefaultTimeoutStartSec=600\n' >etc/systemd/system.conf  # an emulated machine is slow
for unit in usr/lib/systemd/system/{sysinit,sockets,timers,local-fs}.target.wants/*; do
    [[ $unit == *journald* ]] || ln -sf /dev/null "etc/systemd/system/${unit##*/}"
done
cat >etc/systemd/system/check.service <<END
[Unit]
SuccessAction=exit-force
FailureAction=exit-force
[Service]
ExecStart=/opt/edgevs/venv/bin/python -u /opt/edgevs/source/tests/runtime/daemon/machine/under_systemd.py
StandardOutput=file:/work/output
END

pivot_root . old
umount -l /old
exec env -i container=other /lib/systemd/systemd --unit=check.service
