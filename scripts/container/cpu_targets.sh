#!/bin/sh
# Print the targets of compiled code that this CPU can run, the fastest first.

is_x86_64_v3() {
    [ "$(uname -m)" = x86_64 ] || return
    flags=" $(grep -m 1 '^flags' /proc/cpuinfo 2>/dev/null) "
    for flag in cx16 lahf_lm popcnt sse4_1 sse4_2 ssse3 abm avx avx2 bmi1 bmi2 f16c fma movbe xsave; do
        case $flags in *" $flag "*) ;; *) return 1 ;; esac
    done
}

if is_x86_64_v3; then echo x86-64-v3; fi
echo generic
