# Prints the default budget of memory, in MiB, under the limits of real control groups.
# packages: libstdc++6
set -e
cp /share/node /tmp/node
groups=/sys/fs/cgroup
mount -t cgroup2 none $groups
mkdir -p $groups/slice/service
echo +memory > $groups/cgroup.subtree_control
echo +memory > $groups/slice/cgroup.subtree_control
echo $$ > $groups/slice/service/cgroup.procs

echo 460M > $groups/slice/memory.max
/tmp/node /share/test/guest/memory-limit.js slice
echo 360M > $groups/slice/service/memory.high
/tmp/node /share/test/guest/memory-limit.js service
