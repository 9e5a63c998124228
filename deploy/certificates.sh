#!/usr/bin/env bash
# Makes an authority and one certificate for a cluster: ca.pem, cert.pem and key.pem in DIRECTORY.
# Whoever can read key.pem can run code on the cluster.
set -euo pipefail

directory=${1:?usage: certificates.sh DIRECTORY [DAYS]}
days=${2:-30}
umask 077
mkdir -p "$directory"
cd "$directory"
# Without its key, the authority can never sign a second certificate.
trap 'rm -f ca.key request.pem' EXIT

new_key=(-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes)
quietly() {
    local output
    output=$("$@" 2>&1) || { echo "$output" >&2 && return 1; }
}

quietly openssl req -x509 "${new_key[@]}" -days "$days" -subj "/CN=tlrdask authority" \
    -addext "keyUsage=critical,keyCertSign" -keyout ca.key -out ca.pem
quietly openssl req "${new_key[@]}" -subj "/CN=tlrdask" -keyout key.pem -out request.pem
quietly openssl x509 -req -in request.pem -CA ca.pem -CAkey ca.key -set_serial 1 -days "$days" -out cert.pem \
    -extfile <(printf '%s\n' "extendedKeyUsage=serverAuth,clientAuth" "authorityKeyIdentifier=keyid")
