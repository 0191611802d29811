# shellcheck shell=bash
# Running the programs that are unpacked in $LAB_VM_IMAGE/kit, on their own libraries.

kit=$LAB_VM_IMAGE/kit
kit_libraries=$kit/usr/lib/x86_64-linux-gnu
kit_loader=(env "GCONV_PATH=$kit_libraries/gconv" "MKE2FS_CONFIG=$kit/etc/mke2fs.conf" "QEMU_MODULE_DIR=$kit_libraries/qemu"
  MTOOLS_SKIP_CHECK=1 "$kit_libraries/ld-linux-x86-64.so.2" --library-path "$kit_libraries")

# from_kit bin/PROGRAM ARGUMENT...
from_kit() { "${kit_loader[@]}" "$kit/usr/$1" "${@:2}"; }
