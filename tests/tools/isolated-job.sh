#!/usr/bin/env bash
# isolated-job.sh submit FOLDER SCRIPT | status JOB: run a job in an empty folder, and delete that afterwards.
set -eu
if [ "$1" = status ]; then cat "$2.status"; exit; fi
job=$(mktemp -d -p "$2")
cp "$3" "$job.sh"
if (cd "$job" && bash "$job.sh") >"$job.log" 2>&1; then echo success; else echo failed; fi >"$job.status"
rm -r "$job"
echo "$job"
