#!/usr/bin/env bash
# Runs the testbed's netem path in a QEMU guest that has no network device, for machines whose own
# kernel lacks netem. It measures the links of three topologies, and runs real peers under faults.
#
# Usage: netem-guest.sh [DIRECTORY]   where pulsetree and pulsetree-testbed are; default target/release
#
# It needs Debian on x86-64, but not root. The kernel is downloaded and unpacked, not installed.
set -euo pipefail

repository=$(realpath "$(dirname "$0")/../..")
binaries=${1:-$repository/target/release}
PATH=$PATH:/usr/sbin:/sbin

for tool in qemu-system-x86_64 busybox cpio depmod ip tc nft; do
    command -v "$tool" >/dev/null || {
        echo "$tool is missing: apt-get install qemu-system-x86 busybox-static cpio kmod iproute2 nftables" >&2
        exit 2
    }
done
for program in pulsetree pulsetree-testbed; do
    [ -x "$binaries/$program" ] || {
        echo "$binaries/$program is missing: cargo build --release --workspace" >&2
        exit 2
    }
done

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
mkdir -p "$root"/{bin,dev,etc,proc,run,sys,tmp,tools,var}

package=$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends: linux-image/ { print $2; exit }')
(cd "$work" && apt-get download -qq "${package:?run apt-get update first}")
dpkg-deb --extract "$work"/*.deb "$work/kernel"
[ -d "$work/kernel/lib" ] || ln -s usr/lib "$work/kernel/lib"
release=$(ls "$work/kernel/lib/modules")
depmod --basedir "$work/kernel" "$release"

# Each module after those it needs. The guest loads them in this order.
modprobe --dirname "$work/kernel" --set-version "$release" --show-depends --all \
    crc32c_generic veth bridge sch_htb sch_netem nf_tables nft_ct nft_chain_nat nft_nat nft_masq |
    awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
    while read -r module; do
        cp "$module" "$root/"
        basename "$module"
    done >"$root/modules"

# add PROGRAM DIRECTORY copies a program into the guest, with its libraries.
add() {
    cp "$1" "$root/$2/"
    { ldd "$1" 2>/dev/null || true; } | awk '{ for (i = 1; i <= NF; i++) if ($i ~ /^\//) print $i }' |
        xargs --no-run-if-empty cp --dereference --parents --target-directory "$root"
}
add "$(command -v busybox)" bin
for program in "$(command -v ip)" "$(command -v tc)" "$(command -v nft)" "$binaries"/pulsetree{,-testbed}; do
    add "$program" tools
done
cp -r "$repository/testbed/topologies" "$root/"
printf 'tcp 6\nudp 17\n' >"$root/etc/protocols"
touch "$root/etc/hosts"
ln -s ../run "$root/var/run"

cat >"$root/init" <<'INIT'
#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/tools:/bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /tmp
# Some are only alternatives, for processors that the guest may not have.
while read -r module; do insmod "/$module" 2>/dev/null; done </modules
sh -e <<'CHECKS' && echo "The netem path passed."
echo "Linux $(uname -r)"
for topology in three-sites virginia-oregon-california bad-links; do
    pulsetree-testbed wan probe "/topologies/$topology.toml" --shaper netem
done
pulsetree-testbed wan run /topologies/homes.toml --shaper netem --seconds 30
CHECKS
poweroff -f
INIT
chmod +x "$root/init"
(cd "$root" && find . | cpio --quiet --create --format newc) >"$work/initramfs"

# The guest's clock counts instructions, so neither emulation nor a busy machine adds to its delays.
timeout --foreground 600 qemu-system-x86_64 -nic none -accel tcg -icount shift=0,sleep=off -m 3G \
    -display none -monitor none -serial stdio -no-reboot \
    -kernel "$work/kernel/boot/vmlinuz-$release" -initrd "$work/initramfs" \
    -append "console=ttyS0 quiet panic=-1" </dev/null | tee "$work/console"
grep -q "^The netem path passed" "$work/console"
