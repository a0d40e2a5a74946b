#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# The test guest's init. It runs vm-agent, which executes the host's commands. It does
# not exec vm-agent, because init must remain to reap orphaned processes.

export PATH=/bin HOME=/

mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t debugfs debug /sys/kernel/debug
mkdir -p /dev/pts
mount -t devpts pts /dev/pts
ln -s /proc/self/fd /dev/fd
# Nothing writes to this FIFO, so "read -t" on it sleeps without starting a process.
mkfifo /run/idle
for module in /modules/early-*.ko; do [ ! -e "$module" ] || insmod "$module"; done
[ ! -e /modules/fwctl.ko ] || insmod /modules/fwctl.ko

vm-agent
echo "init: the agent ended with status $?"
