//! The real terminal. Keys and samples come from threads of their own, so that neither can hold up the other.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use ratatui::crossterm::event::{self, Event};
use ratewall_shared::message::Refusal;
use signal_hook::consts::{SIGINT, SIGQUIT, SIGTERM};

use super::screen::Screen;
use super::view::Sample;
use super::{INTERVAL, sample};

/// Figures older than this are marked as old.
const OVERDUE: Duration = Duration::from_secs(3);

enum Input {
    Terminal(io::Result<Event>),
    Sample(Box<Result<Sample, Refusal>>),
}

pub(super) fn run(socket: &Path, first: Sample) -> io::Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    // Not SIGHUP: after that there is no terminal to restore.
    for signal in [SIGINT, SIGQUIT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    let outcome = show(socket, Screen::new(first), &stop);
    outcome.and(ratatui::try_restore())
}

fn show(socket: &Path, mut screen: Screen, stop: &AtomicBool) -> io::Result<()> {
    // This also has a panic restore the terminal.
    let mut terminal = ratatui::try_init()?;
    let inputs = listen(socket)?;
    let mut heard = Instant::now();
    while !stop.load(Ordering::SeqCst) {
        terminal.draw(|frame| screen.draw(frame))?;
        match inputs.recv_timeout(INTERVAL) {
            Ok(Input::Terminal(event)) => {
                if event?.as_key_press_event().is_some_and(|key| !screen.press(key)) {
                    break;
                }
            }
            Ok(Input::Sample(sample)) => {
                screen.take(*sample);
                heard = Instant::now();
            }
            Err(_) => {}
        }
        if heard.elapsed() > OVERDUE {
            screen.overdue();
        }
    }
    Ok(())
}

fn listen(socket: &Path) -> io::Result<Receiver<Input>> {
    let (samples, inputs) = mpsc::sync_channel(1);
    let (keys, socket) = (samples.clone(), socket.to_owned());
    thread::Builder::new().spawn(move || while keys.send(Input::Terminal(event::read())).is_ok() {})?;
    thread::Builder::new().spawn(move || {
        thread::sleep(INTERVAL);
        while samples.send(Input::Sample(Box::new(sample(&socket)))).is_ok() {
            thread::sleep(INTERVAL);
        }
    })?;
    Ok(inputs)
}
