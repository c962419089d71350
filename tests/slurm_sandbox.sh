#!/bin/sh
# Run a command beside a one-node Slurm. Start it in new network, host-name and process namespaces, as
# test_deploy.py does: nothing outside can then reach the daemons, and they end with this script.
set -eu
here=$PWD/slurm
mkdir "$here" "$here/spool"
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # with only 127.0.0.1, getaddrinfo finds no address family
(umask 077 && head -c 128 /dev/urandom > "$here/munge.key")
export SLURM_CONF="$here/slurm.conf"
cat > "$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$here/munge
StateSaveLocation=$here/state
SlurmdSpoolDir=$here/spool
SlurmctldPidFile=$here/slurmctld.pid
SlurmdPidFile=$here/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
END
munged --foreground --force --key-file="$here/munge.key" --socket="$here/munge" \
    --pid-file="$here/munge.pid" --seed-file="$here/munge.seed" > "$here/munged.log" 2>&1 &
until [ -S "$here/munge" ]; do sleep 0.1; done
slurmctld -D > "$here/slurmctld.log" 2>&1 &
slurmd -D > "$here/slurmd.log" 2>&1 &
until sinfo --noheader --format=%T 2> /dev/null | grep -q idle; do sleep 0.2; done
"$@"
squeue --noheader --states=pending,running > "$here/left-running"
