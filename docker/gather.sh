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
# S3 is reached by TLS, which needs the authorities that this machine trusts.
for authorities in "${SSL_CERT_FILE:-}" /etc/ssl/certs/ca-certificates.crt /etc/pki/tls/certs/ca-bundle.crt /etc/ssl/cert.pem; do
  [ -s "$authorities" ] && break
done
[ -s "$authorities" ] || { echo "no CA certificates were found; install ca-certificates, or set SSL_CERT_FILE" >&2; exit 1; }
install -D -m 644 "$authorities" "$folder/system/etc/ssl/certs/ca-certificates.crt"
echo 'evenkeel:x:10001:10001::/tmp:' > "$folder/system/etc/passwd"
echo 'hosts: files dns' > "$folder/system/etc/nsswitch.conf"
