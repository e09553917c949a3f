#!/usr/bin/env bash
# gather.sh BINARY FOLDER: lays out all that an image needs, as FOLDER/system and the empty FOLDER/volumes.
set -euo pipefail
binary=$1 folder=$2
umask 022
mkdir -p "$folder"/system/{bin,etc} "$folder"/volumes/{data,keys,tmp}
strip -o "$folder/system/bin/evenkeel" "$binary"
for library in $(ldd "$binary" | grep -o '/[^ ]*'); do
  install -D "$library" "$folder/system$library"
done
echo 'evenkeel:x:10001:10001::/tmp:' > "$folder/system/etc/passwd"
echo 'hosts: files dns' > "$folder/system/etc/nsswitch.conf"
