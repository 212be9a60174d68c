#!/usr/bin/env bash
# Usage: loopback_slurm.sh COMMAND [ARGUMENT...]
# Start a one-node Slurm on 127.0.0.1, run the command against it, and stop it.
# Needs root, and Debian's slurm-wlm and munge. It shares nothing with a Slurm that is installed.
set -euo pipefail
(($#)) || { echo "Usage: $0 COMMAND [ARGUMENT...]" >&2; exit 64; }
PATH=$PATH:/usr/sbin

# Slurm listens on the address of the host's name, so these processes get a name of their own.
if [[ $(hostname) != localhost ]]; then
    exec unshare --uts sh -c 'hostname localhost && exec bash "$@"' sh "$0" "$@"
fi

# A short path, because a socket's may have only 107 characters.
folder=$(mktemp -d /tmp/slurm.XXXXXX)
chmod 755 "$folder"
export SLURM_CONF=$folder/slurm.conf LOOPBACK_SLURM=$folder
daemons=()

within() {
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.3
    done
}
is_ready() { [[ $(sinfo --noheader --format=%t 2>/dev/null) == idle ]]; }
is_empty() { [[ -z $(squeue --noheader 2>/dev/null) ]]; }

stop() {
    local status=$?
    set +e
    if [[ ${ready:-} ]]; then
        scancel --partition=main
        within 40 is_empty
    fi
    for pid in "${daemons[@]}"; do
        kill "$pid" && wait "$pid"
    done 2>/dev/null
    ((status == 0)) || tail -n 15 "$folder"/*.log >&2
    rm -rf "$folder"
    exit "$status"
}
trap stop EXIT

# The newest is first, so that munge outlives the daemons that need it.
start() {
    "$@" >"$folder/$1.log" 2>&1 </dev/null &
    daemons=($! "${daemons[@]}")
}

read -r controller_port node_port < <(python3 -c 'import socket
servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(server.getsockname()[1] for server in servers))')
mkdir "$folder/state" "$folder/spool"
cat >"$SLURM_CONF" <<END
ClusterName=loopback
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket=$folder/munge.socket
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmdParameters=config_overrides
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MessageTimeout=60
MinJobAge=3600
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES State=UP
END

(umask 077 && head -c 1024 /dev/urandom >"$folder/munge.key")
start munged --foreground --force --key-file="$folder/munge.key" --socket="$folder/munge.socket" \
    --pid-file="$folder/munge.pid" --seed-file="$folder/munge.seed"
within 60 test -S "$folder/munge.socket" || { echo "munged did not start." >&2; exit 1; }
start slurmctld -D
start slurmd -D
within 120 is_ready || { echo "Slurm did not start." >&2; exit 1; }
ready=yes

"$@"
