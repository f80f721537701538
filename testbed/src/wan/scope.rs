//! What one testbed has made on the machine, and how all of it goes away again.
//!
//! Its directory, its namespaces and its processes all bear its name, so the name alone is enough
//! to clean up, even after its maker was killed.

use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tokio::signal::unix::{SignalKind, signal};

use super::namespace::{Namespace, run};
use super::{Error, Result, cannot, ensure, until};

const NAMESPACES: &str = "/run/netns";
/// In the environment of each process that a testbed starts.
const MARK: &str = "WAN_TESTBED";
const EXIT_INTERRUPTED: i32 = 130;

/// The names of this process's testbeds. It is locked while anything is made, and from a signal
/// until the exit, so that nothing appears after the cleaning.
static LIVE: Mutex<Vec<String>> = Mutex::new(Vec::new());

fn live() -> MutexGuard<'static, Vec<String>> {
    LIVE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Names go into paths, addresses and commands.
pub(super) fn check_name(name: &str) -> Result<String, String> {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    if (1..=32).contains(&name.len()) && name.chars().all(is_allowed) && !name.starts_with('-') {
        return Ok(name.to_owned());
    }
    Err(format!("{name:?} is not a name: use 1 to 32 of a-z, 0-9 and inner hyphens"))
}

/// The name of a testbed, which this process or another has made.
#[derive(Clone, Debug)]
pub(super) struct Scope(String);

/// Dropping it removes the testbed.
pub(super) struct Owner {
    pub scope: Scope,
    _lock: File,
}

impl Scope {
    /// Without a name, it takes a random one.
    pub fn create(name: Option<&str>) -> Result<Owner> {
        require_root()?;
        watch_signals()?;
        let random = format!("{:08x}", fastrand::u32(..));
        let scope = Self(check_name(name.unwrap_or(&random)).map_err(Error::Input)?);
        let (mut live, directory) = (live(), scope.directory());
        if directory.exists() || !scope.namespaces().is_empty() {
            let name = &scope.0;
            return Err(Error::Input(format!(
                "a testbed {name:?} exists; choose another --name, or run `wan down --name {name}`"
            )));
        }
        let make = || {
            DirBuilder::new().mode(0o700).create(&directory)?;
            let mut lock = File::create_new(directory.join("owner"))?;
            lock.lock()?;
            write!(lock, "{}", std::process::id()).map(|()| lock)
        };
        let lock = make().map_err(cannot(format!("create {directory:?}")))?;
        live.push(scope.0.clone());
        Ok(Owner { scope, _lock: lock })
    }

    pub fn find(name: &str) -> Result<Self> {
        require_root()?;
        let scope = Self(check_name(name).map_err(Error::Input)?);
        match fs::symlink_metadata(scope.directory()) {
            Ok(found) if found.is_dir() && found.uid() == 0 => Ok(scope),
            Err(_) if !scope.namespaces().is_empty() => Ok(scope),
            _ => Err(Error::Input(format!("there is no testbed {name:?}"))),
        }
    }

    pub fn name(&self) -> &str {
        &self.0
    }

    pub fn directory(&self) -> PathBuf {
        std::env::temp_dir().join(format!("pulsetree-wan-{}", self.0))
    }

    pub fn write(&self, file: &str, contents: impl AsRef<[u8]>) -> Result<()> {
        let (_live, path) = (live(), self.directory().join(file));
        fs::write(&path, contents).map_err(cannot(format!("write {path:?}")))
    }

    /// No name has a dot, so no testbed's prefix begins with another's.
    fn prefix(&self) -> String {
        format!("pulsetree.{}.", self.0)
    }

    pub fn namespace(&self, part: &str) -> Namespace {
        Namespace::at(Path::new(NAMESPACES).join(self.prefix() + part))
    }

    fn namespaces(&self) -> Vec<String> {
        let entries = fs::read_dir(NAMESPACES).into_iter().flatten().flatten();
        let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
        names.filter(|name| name.starts_with(&self.prefix())).collect()
    }

    pub fn add_namespace(&self, part: &str) -> Result<Namespace> {
        let (_live, namespace) = (live(), self.namespace(part));
        run(&["ip", "netns", "add", namespace.name()], "").map(|_| namespace)
    }

    /// In a group of its own, so that Ctrl-C reaches only this process.
    pub fn spawn(&self, command: &mut Command) -> Result<Child> {
        let _live = live();
        command.env(MARK, &self.0).process_group(0).spawn().map_err(cannot("start a process"))
    }

    /// Ends the process that owns the testbed, if it still runs, and removes whatever is left.
    pub fn tear_down(&self) -> Result<()> {
        let path = self.directory().join("owner");
        if let Some(lock) = File::open(&path).ok().filter(|lock| lock.try_lock().is_err()) {
            let owner = fs::read_to_string(&path).ok().and_then(|text| pid(&text));
            // It may have ended just now.
            let _ = owner.map(|owner| kill_process(owner, Signal::TERM));
            until("its owner ends", || ensure(lock.try_lock().is_ok(), || "it runs".into()))?;
        }
        self.remove()
    }

    fn remove(&self) -> Result<()> {
        until("its processes end", || {
            let processes = self.processes();
            for &process in &processes {
                let _ = kill_process(process, Signal::KILL);
            }
            ensure(processes.is_empty(), || format!("{processes:?} still run"))
        })?;
        let deletions: String =
            self.namespaces().iter().map(|name| format!("netns delete {name}\n")).collect();
        if !deletions.is_empty() {
            run(&["ip", "-force", "-batch", "-"], &deletions)?;
        }
        match fs::remove_dir_all(self.directory()) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
            outcome => outcome.map_err(cannot(format!("remove {:?}", self.directory()))),
        }
    }

    /// Those that it started and that are in its namespaces: not a shell that someone opened there.
    fn processes(&self) -> Vec<Pid> {
        let mark = format!("{MARK}={}", self.0);
        let is_marked = |process: &&str| {
            let environment = fs::read(format!("/proc/{process}/environ")).unwrap_or_default();
            environment.split(|&byte| byte == 0).any(|entry| entry == mark.as_bytes())
        };
        let list = |name: &String| run(&["ip", "netns", "pids", name], "").unwrap_or_default();
        let listed: String = self.namespaces().iter().map(list).collect();
        listed.lines().filter(is_marked).filter_map(pid).collect()
    }

    fn remove_or_complain(&self) {
        if let Err(error) = self.remove() {
            eprintln!("error: {error}; run `wan down --name {}`", self.0);
        }
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        let mut live = live();
        self.scope.remove_or_complain();
        live.retain(|name| *name != self.scope.0);
    }
}

fn pid(text: &str) -> Option<Pid> {
    text.trim().parse().ok().filter(|&raw| raw > 0).and_then(Pid::from_raw)
}

fn require_root() -> Result<()> {
    if geteuid().is_root() { Ok(()) } else { Err(cannot("use network namespaces")("run as root")) }
}

/// From now on, a signal to stop removes every testbed of this process before it exits.
fn watch_signals() -> Result<()> {
    static WATCHING: OnceLock<std::io::Result<()>> = OnceLock::new();
    let watch = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let context = runtime.enter();
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        drop(context);
        std::thread::spawn(move || {
            runtime.block_on(async {
                tokio::select! {
                    _ = interrupt.recv() => {}
                    _ = terminate.recv() => {}
                    _ = hangup.recv() => {}
                }
            });
            let live = live();
            for name in live.iter() {
                Scope(name.clone()).remove_or_complain();
            }
            std::process::exit(EXIT_INTERRUPTED)
        });
        Ok(())
    };
    WATCHING.get_or_init(watch).as_ref().copied().map_err(cannot("watch for signals"))
}
