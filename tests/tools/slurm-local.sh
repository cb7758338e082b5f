#!/usr/bin/env bash
# Throw-away single-node SLURM with two fake GPUs. Needs root.
#   slurm-local.sh start DIR | run DIR COMMAND... | away DIR | back DIR | stop DIR
# Debian 12: apt-get install --no-install-recommends slurmctld slurmd slurm-client munge iproute2
# Everything lives in a private network namespace that has only loopback; "run" executes a command inside it.
# "away" stops the controller alone, and "back" starts it again. A job in the partition `urgent` pre-empts others.
set -euo pipefail
[ $# -ge 2 ] || { sed -n 2,3p "$0" >&2; exit 2; }
action=$1 dir=$(realpath -m "$2"); shift 2
export SLURM_CONF=$dir/slurm.conf

# Pid files hold "pid start-time", so a recycled pid is never mistaken for ours.
born() { awk '$3 != "Z" {print $22}' "/proc/$1/stat" 2>/dev/null; }
alive() { [ -f "$dir/$1.id" ] && read -r pid t <"$dir/$1.id" && [ "$(born "$pid")" = "$t" ]; }
spawn() { local n=$1; shift; setsid "$@" </dev/null >"$dir/$n.log" 2>&1 & echo "$! $(born $!)" >"$dir/$n.id"; }
await() {
    for _ in $(seq 150); do "$@" >/dev/null 2>&1 && return; sleep 0.2; done
    echo "timed out: $* (logs in $dir)" >&2; return 1
}
inside() { nsenter --net="$net" "$@"; }
isolated() { [ "$(readlink "$net")" != "$(readlink /proc/$$/ns/net)" ]; }
node_idle() { [ "$(inside sinfo -h -p gpu -o %T)" = idle ]; }
drained() { [ -z "$(inside squeue -h)" ]; }
gone() { ! alive "$1"; }

configure() {
    cat >"$SLURM_CONF" <<CONF
ClusterName=local
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$dir/munge.sock
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
MailProg=/bin/true
# No cgroups: memory limits and GPU isolation are not enforced.
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=500
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=10
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
GresTypes=gpu
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000 Gres=gpu:fake:2
PartitionName=cpu Nodes=localhost Default=YES MaxTime=60 State=UP
PartitionName=gpu Nodes=localhost MaxTime=60 State=UP
PartitionName=urgent Nodes=localhost MaxTime=60 PriorityTier=2 State=UP
CONF
    # Fake GPUs: private copies of the null device.
    for i in 0 1; do [ -e "$dir/gpu$i" ] || mknod "$dir/gpu$i" c 1 3; done
    echo "Name=gpu Type=fake File=$dir/gpu[0-1]" >"$dir/gres.conf"
    # Snakemake's jobstep plugin drops SLURM_CONF before it calls srun; put it back.
    printf '#!/bin/bash\nSLURM_CONF=%q exec /usr/bin/srun "$@"\n' "$SLURM_CONF" >"$dir/bin/srun"
    chmod +x "$dir/bin/srun"
}

stop() {
    if alive slurmctld && alive netns; then
        net=/proc/$pid/ns/net
        inside scancel --user=root && await drained || true
    fi
    for name in slurmd slurmctld munged netns; do
        if alive $name; then kill "$pid"; await gone $name || kill -KILL "$pid"; fi
        rm -f "$dir/$name.id"
    done
}

case $action in
start)
    if alive netns; then echo "already running in $dir" >&2; exit 1; fi
    mkdir -p "$dir"/{state,spool,bin}
    trap stop EXIT
    spawn netns unshare --net sleep infinity
    alive netns; net=/proc/$pid/ns/net
    await isolated
    inside ip link set lo up
    # getaddrinfo(AI_ADDRCONFIG) fails if 127.0.0.1 is the only address.
    inside ip address add 127.0.0.2/8 dev lo
    configure
    [ -f "$dir/munge.key" ] || mungekey --create --keyfile="$dir/munge.key"
    spawn munged nsenter --net="$net" munged --foreground --key-file="$dir/munge.key" \
        --socket="$dir/munge.sock" --pid-file="$dir/munged.pid" --seed-file="$dir/munge.seed"
    await munge --no-input --socket="$dir/munge.sock"
    spawn slurmctld nsenter --net="$net" slurmctld -D
    spawn slurmd nsenter --net="$net" slurmd -D -N localhost
    await node_idle
    trap - EXIT ;;
run)
    alive netns || { echo "not running in $dir" >&2; exit 1; }
    PATH=$dir/bin:$PATH exec nsenter --net="/proc/$pid/ns/net" "$@" ;;
away) alive slurmctld; kill "$pid"; await gone slurmctld ;;
back)
    alive netns; net=/proc/$pid/ns/net
    spawn slurmctld nsenter --net="$net" slurmctld -D
    await inside squeue ;;
stop) stop ;;
*) sed -n 2,3p "$0" >&2; exit 2 ;;
esac
