//! DPDK's environment, and the threads that it knows.

use std::ffi::{CString, c_int};
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{iter, mem, ptr};

use ratewall_dpdk_sys as sys;

use crate::error::{Error, c_string};

/// Proof that the EAL has started.
#[derive(Clone, Copy, Debug)]
pub struct Eal(());

impl Eal {
    /// Starts the EAL, which a process can do once. The calling thread and DPDK's housekeeping
    /// threads are confined to `control_cores`.
    pub fn init(control_cores: &[usize], args: &[String]) -> Result<Self, Error> {
        const STEP: &str = "start DPDK";
        static STARTED: AtomicBool = AtomicBool::new(false);

        let cores: Vec<String> = control_cores.iter().map(usize::to_string).collect();
        let own = ["ratewall".to_owned(), format!("--lcores=0@({})", cores.join(","))];
        let args = own.iter().chain(args).map(|arg| c_string(STEP, arg));
        let args = args.collect::<Result<Vec<_>, _>>()?;
        if STARTED.swap(true, Ordering::SeqCst) {
            return Err(Error::new(STEP, "it was already started in this process"));
        }
        // Housekeeping threads take whichever of our cores have no lcore: leave them no others.
        confine_to(control_cores);

        let count = args.len() as c_int;
        let argv = args.into_iter().map(CString::into_raw).chain(iter::once(ptr::null_mut()));
        let argv = argv.collect::<Vec<_>>().leak();
        // SAFETY: `argv` holds `count` terminated strings, leaked since the EAL keeps pointers.
        match unsafe { sys::rte_eal_init(count, argv.as_mut_ptr()) } {
            0.. => Ok(Self(())),
            _ => Err(Error::last(STEP)),
        }
    }

    /// Gives this thread its own cache in every pool. Pin the thread first.
    pub fn register_thread(self) -> Result<Lcore, Error> {
        // SAFETY: the EAL has started.
        match unsafe { sys::rte_thread_register() } {
            0 => Ok(Lcore(PhantomData)),
            _ => Err(Error::last("register a thread with DPDK")),
        }
    }
}

/// A thread's registration with the EAL, which ends on drop.
pub struct Lcore(PhantomData<*const ()>);

impl Drop for Lcore {
    fn drop(&mut self) {
        // SAFETY: `Lcore` is not `Send`, so this is the thread that registered.
        unsafe { sys::rte_thread_unregister() }
    }
}

/// A failure is left for the EAL to report: it sets the same affinity.
fn confine_to(cores: &[usize]) {
    // SAFETY: all zeroes is the empty set, indices are in range, and the size is the set's own.
    unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        for &core in cores.iter().filter(|&&core| core < libc::CPU_SETSIZE as usize) {
            libc::CPU_SET(core, &mut set);
        }
        libc::sched_setaffinity(0, size_of_val(&set), &set);
    }
}
