#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# The test guest's "fault" command. It passes its arguments to the host, which injects
# the fault into the GPU model: see fault.rs.

cd /run/fault || exit
trap 'rm -f $$ $$.text' EXIT
mkfifo $$ || exit
# Open both FIFOs for reading and writing, so that they keep their data even while the
# other side does not have them open.
exec 3<>requests 4<>$$
printf '%s\n' "$$ $(printf %s "$*" | tr '\n' ' ')" >&3
read -r status <&4
if [ "$status" = 0 ]; then cat $$.text; else cat $$.text >&2; fi
exit "$status"
