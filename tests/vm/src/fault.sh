#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# The guest's "fault" command. The host carries it out: see fault.rs.

cd /run/fault || exit
trap 'rm -f $$ $$.text' EXIT
mkfifo $$ || exit
# An open FIFO keeps what is written to it, even while the other end is closed.
exec 3<>requests 4<>$$
printf '%s\n' "$$ $(printf %s "$*" | tr '\n' ' ')" >&3
read -r status <&4
if [ "$status" = 0 ]; then cat $$.text; else cat $$.text >&2; fi
exit "$status"
