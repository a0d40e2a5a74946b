#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# The guest's first process. It stays, to reap orphans, while the agent runs.

export PATH=/bin HOME=/

mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t debugfs debug /sys/kernel/debug
mkdir -p /dev/pts
mount -t devpts pts /dev/pts
ln -s /proc/self/fd /dev/fd
# Nothing writes to it: "read -t" on it is a sleep that needs no new process.
mkfifo /run/idle
for module in /modules/early-*.ko; do [ ! -e "$module" ] || insmod "$module"; done
[ ! -e /modules/fwctl.ko ] || insmod /modules/fwctl.ko

vm-agent
echo "init: the agent ended with status $?"
