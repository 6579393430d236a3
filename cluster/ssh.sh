#!/usr/bin/env bash
# Run a campaign on machines that you reach by SSH without a password:
#   cluster/ssh.sh campaign.toml THIS_MACHINE NODE...
# All of them must see the campaign's folder and this Python at the same paths. The campaign file ends with
#   [cluster]
#   address = "tls://THIS_MACHINE:8786"
#   tls = { ca = "keys/cert.pem", cert = "keys/cert.pem", key = "keys/key.pem" }
# Settings: PYTHON, PORT, and SSH (the command, with any options). Each node lends all its cores.
set -euo pipefail
[ $# -ge 3 ] || { echo "usage: $0 CAMPAIGN THIS_MACHINE NODE..." >&2; exit 2; }
python=$("${PYTHON:-python3}" -c 'import sys; print(sys.executable)')
cd "$(dirname "$1")"
campaign=$(basename "$1") head=$2 port=${PORT:-8786}
shift 2

mkdir -p keys logs
[ -e keys/key.pem ] || (umask 077; openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=dsht \
    -keyout keys/key.pem -out keys/cert.pem 2>logs/openssl.log)
common=(--tls-ca-file "$PWD/keys/cert.pem" --tls-cert "$PWD/keys/cert.pem" --tls-key "$PWD/keys/key.pem"
    --no-dashboard --dashboard-address 127.0.0.1:0)

trap 'kill $(jobs -p) 2>/dev/null || true' EXIT
"$python" -P -m dask scheduler --protocol tls --host "$head" --port "$port" "${common[@]}" \
    >logs/scheduler.log 2>&1 &
for node; do  # With a terminal (-tt), a worker ends when its connection does.
    worker=$(printf '%q ' "$python" -P -m dask worker "tls://$head:$port" --host "${node#*@}" \
        --memory-limit 0 --death-timeout 60 "${common[@]}")
    ${SSH:-ssh} -tt -o BatchMode=yes "$node" "$worker" </dev/null >"logs/$node.log" 2>&1 &
done
"$python" -P -m dsht run "$campaign"
