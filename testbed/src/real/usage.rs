//! What a process uses, from Linux's `/proc`.

use std::fs;
use std::time::Duration;

/// A figure such as `VmRSS` or `VmHWM`, in bytes.
pub fn memory(pid: u32, field: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
    line.trim().strip_suffix(" kB")?.parse::<u64>().ok().map(|kibibytes| kibibytes * 1024)
}

/// Its processor time so far, in the kernel and outside.
pub(crate) fn cpu(pid: u32) -> Option<Duration> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // They are fields 14 and 15. The second is the name, in parentheses, which may hold anything.
    let fields = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    fields.map(ticks).sum()
}

/// The processor time that a virtual machine's host has withheld from it, for each core.
pub(crate) fn stolen() -> Option<Duration> {
    let stat = fs::read_to_string("/proc/stat").ok()?;
    let cores = stat.lines().skip(1).take_while(|line| line.starts_with("cpu")).count();
    ticks(stat.split_whitespace().nth(8)?)?.checked_div(cores as u32)
}

fn ticks(field: &str) -> Option<Duration> {
    Some(Duration::from_secs(field.parse().ok()?) / rustix::param::clock_ticks_per_second() as u32)
}

/// How many bytes it has read from files, whether or not they were cached.
pub(crate) fn bytes_read(pid: u32) -> Option<u64> {
    let io = fs::read_to_string(format!("/proc/{pid}/io")).ok()?;
    io.lines().find_map(|line| line.strip_prefix("rchar: "))?.parse().ok()
}
