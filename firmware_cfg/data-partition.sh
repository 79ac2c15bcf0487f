#!/bin/sh
# Gives the root 8 GiB of a new card, and the rest to the data. Run it on the Pi, before install.sh:
#     sudo firmware_cfg/data-partition.sh /dev/mmcblk0
# The word `resize` must have been taken out of cmdline.txt before the first boot: see docs/install.md.
set -eu
fail() { echo "pitwall: $*" >&2; exit 2; }
[ $# = 1 ] || { sed -n '2,4s/^# //p' "$0" >&2; exit 2; }
disk=$1 fstab=${FSTAB:-/etc/fstab} data=${DATA_DIR:-/var/lib/pitwall}
root_sectors=16777216 least_sectors=2097152
case $disk in *[0-9]) part=${disk}p ;; *) part=$disk ;; esac

table=$(sfdisk --dump "$disk") || fail "$disk: has no partition table that can be read"
[ "$(echo "$table" | grep -c ' : start=')" = 2 ] || fail "$disk: must have just the two partitions of a new card"
[ "$(findmnt -no SOURCE /)" = "${part}2" ] || fail "$disk: is not the disk that this system runs from"
[ -z "$(ls -A "$data" 2>/dev/null)" ] || fail "$data: is not empty, and the new partition would hide what it holds"
start=$(echo "$table" | sed -n '$s/.*start= *\([0-9]*\).*/\1/p')
size=$(echo "$table" | sed -n '$s/.*size= *\([0-9]*\).*/\1/p')
[ "$size" -le $root_sectors ] || fail "$disk: the root has already grown; write the card again, and take out \`resize\`"
end=$((start + root_sectors))
[ $((2 * $(sfdisk --show-size "$disk"))) -ge $((end + least_sectors)) ] || fail "$disk: is too small; use 16 GB or more"

echo ",$root_sectors" | sfdisk --quiet --no-reread --no-tell-kernel -N 2 "$disk"
echo "$end,,L" | sfdisk --quiet --no-reread --no-tell-kernel --append "$disk"
partx --update "$disk"
udevadm settle
resize2fs "${part}2"
mkfs.ext4 -q -F -L pitwall "${part}3"
mkdir -p "$data"
echo "LABEL=pitwall $data ext4 noatime,nofail 0 2" >>"$fstab"
mount "${part}3" "$data"
echo "$data is on ${part}3."
