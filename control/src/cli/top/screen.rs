//! What is on the screen, and what the keys do to it.

use ratatui::Frame;
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::Stylize;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Row, Table};
use ratewall_shared::message::Refusal;
use ratewall_shared::text::printable;

use super::panels::{self, MEASURES, Panel, Tone, WINDOWS};
use super::view::{Sample, View};
use crate::cli::layout::{Align, time};

/// From this width, panels stand in two columns.
const WIDE: u16 = 150;
/// A panel's title stands as the head of its first column, which leaves a small terminal more rows.
const HEAD: u16 = 1;
const GAP: u16 = 2;
/// A column of text is cut no shorter than this.
const NARROWEST: u16 = 16;
const PANELS: usize = 5;

pub(super) struct Screen {
    view: View,
    last: Option<Sample>,
    /// Why the figures are old.
    trouble: Option<String>,
    measure: usize,
    window: usize,
    /// The panel that has the screen to itself.
    alone: Option<usize>,
    scroll: usize,
}

impl Screen {
    pub(super) fn new(first: Sample) -> Self {
        let view = View::between(None, &first);
        Self { view, last: Some(first), trouble: None, measure: 0, window: 0, alone: None, scroll: 0 }
    }

    pub(super) fn take(&mut self, sample: Result<Sample, Refusal>) {
        match sample {
            Ok(sample) => {
                self.view = View::between(self.last.as_ref(), &sample);
                (self.last, self.trouble) = (Some(sample), None);
            }
            // Whoever answers next may be another process.
            Err(refusal) => (self.last, self.trouble) = (None, Some(printable(&refusal.message))),
        }
    }

    pub(super) fn overdue(&mut self) {
        self.trouble.get_or_insert_with(|| "ratewall does not answer".to_owned());
    }

    /// Returns false to quit.
    pub(super) fn press(&mut self, key: KeyEvent) -> bool {
        let mut show = |panel| (self.alone, self.scroll) = (panel, 0);
        match key.code {
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return false,
            KeyCode::Char('q' | 'Q') => return false,
            KeyCode::Char('m') => self.measure = (self.measure + 1) % MEASURES.len(),
            KeyCode::Char('w') => self.window = (self.window + 1) % WINDOWS.len(),
            KeyCode::Char(digit @ '1'..='5') => show(Some(digit as usize - '1' as usize)),
            KeyCode::Char('0') | KeyCode::Esc => show(None),
            KeyCode::Down => self.scroll += 1,
            KeyCode::PageDown => self.scroll += 20,
            KeyCode::Up => self.scroll = self.scroll.saturating_sub(1),
            KeyCode::PageUp => self.scroll = self.scroll.saturating_sub(20),
            _ => {}
        }
        true
    }

    pub(super) fn draw(&mut self, frame: &mut Frame<'_>) {
        let [head, body, foot] =
            Layout::vertical([Constraint::Length(1), Constraint::Fill(1), Constraint::Length(1)]).areas(frame.area());
        let status = match &self.trouble {
            Some(trouble) => format!("old figures, trying again: {trouble}").red().bold(),
            None => format!("up {}", time(self.view.uptime_seconds)).into(),
        };
        frame.render_widget(Line::from(vec!["ratewall  ".bold(), status]), head);
        let keys = if self.alone.is_some() { "0 all panels  ↑↓ scroll" } else { "1-5 one panel" };
        frame.render_widget(format!("q quit  m measure  w window  {keys}").dim(), foot);

        let [limited, limits, services, workers] = panels::others(&self.view);
        let clients = panels::top_clients(&self.view, self.measure, self.window);
        let mut all: [Panel; PANELS] = [clients, limited, limits, services, workers];
        (1..).zip(&mut all).for_each(|(key, panel)| panel.title = format!("{key} {}", panel.title));
        let (totals, [clients, limited, limits, services, workers]) = (&panels::totals(&self.view), &all);
        if let Some(panel) = self.alone.map(|at| &all[at]) {
            self.scroll = self.scroll.min(panel.rows.len().saturating_sub(body.height.saturating_sub(HEAD).into()));
            draw_panel(frame, body, panel, self.scroll);
        } else if body.width >= WIDE {
            let [left, right] = Layout::horizontal([Constraint::Fill(1); 2]).spacing(GAP).areas(body);
            stack(frame, left, &[totals, clients, limited]);
            stack(frame, right, &[workers, limits, services]);
        } else {
            stack(frame, body, &[totals, clients, limited, limits, services, workers]);
        }
    }
}

/// The first panel is served first, up to half of the room. The others get a title, and then share what is left.
fn stack(frame: &mut Frame<'_>, area: Rect, panels: &[&Panel]) {
    let wanted = |panel: &Panel| panel.rows.len() + usize::from(HEAD);
    let mut heights = vec![0; panels.len()];
    heights[0] = wanted(panels[0]).min((area.height / 2).max(6).min(area.height).into()) as u16;
    let mut left = area.height - heights[0];
    for height in 0..area.height {
        for (given, panel) in heights.iter_mut().zip(panels) {
            if *given == height && usize::from(height) < wanted(panel) && left > 0 {
                (*given, left) = (height + 1, left - 1);
            }
        }
    }
    let gap = u16::from(usize::from(left) >= panels.len());
    let mut y = area.y;
    for (panel, height) in panels.iter().zip(heights) {
        draw_panel(frame, Rect { y, height, ..area }, panel, 0);
        y += height + gap;
    }
}

fn draw_panel(frame: &mut Frame<'_>, area: Rect, panel: &Panel, skip: usize) {
    let shown: Vec<_> = panel.rows.iter().skip(skip).take(area.height.saturating_sub(HEAD).into()).collect();
    let note = match panel.rows.len() - skip - shown.len() {
        _ if panel.rows.is_empty() => ": none".to_owned(),
        0 => String::new(),
        hidden => format!(" ({hidden} more)"),
    };
    let title = format!("{}{note}", panel.title);
    let others = panel.columns[1..].iter().map(|(head, _)| *head).filter(|_| !shown.is_empty());
    let heads: Vec<&str> = [title.as_str()].into_iter().chain(others).collect();
    let widths = widths(panel, &heads, &shown, area.width);
    let cells = |texts: Vec<&str>| {
        let cell = |((text, (_, align)), &width): ((&str, &(&str, Align)), &u16)| match align {
            Align::Left => Line::from(cut(text, width)),
            Align::Right => Line::from(text.to_owned()).right_aligned(),
        };
        Row::new(texts.into_iter().zip(panel.columns).zip(&widths).map(cell))
    };
    let rows = shown.iter().map(|row| {
        let cells = cells(row.cells.iter().map(String::as_str).collect());
        match row.tone {
            Tone::Calm => cells,
            Tone::Warning => cells.yellow(),
            Tone::Refusing => cells.red(),
        }
    });
    let heads = cells(heads).cyan().reversed();
    frame.render_widget(Table::new(rows, widths.clone()).column_spacing(GAP).header(heads), area);
}

/// Text is cut to fit, and then columns are left off. A number is never cut, since it would read as another.
fn widths(panel: &Panel, heads: &[&str], rows: &[&panels::Row], room: u16) -> Vec<u16> {
    let width = |text: &str| Span::raw(text).width().min(room.into()) as u16;
    let column = |(at, (head, &(_, align))): (usize, (&&str, &(&str, Align)))| {
        // A least width for numbers keeps the columns still from second to second.
        let least = width(head).max(if matches!(align, Align::Right) { 6 } else { 0 });
        (rows.iter().map(|row| width(&row.cells[at])).fold(least, u16::max), align)
    };
    let mut columns: Vec<_> = heads.iter().zip(panel.columns).enumerate().map(column).collect();
    while columns.len() > 1
        && columns.iter().map(|(width, _)| u32::from(*width) + u32::from(GAP)).sum::<u32>() - u32::from(GAP)
            > room.into()
    {
        let texts = columns.iter_mut().filter(|(width, align)| matches!(align, Align::Left) && *width > NARROWEST);
        match texts.max_by_key(|(width, _)| *width) {
            Some((width, _)) => *width -= 1,
            None => drop(columns.pop()),
        }
    }
    columns.into_iter().map(|(width, _)| width).collect()
}

fn cut(text: &str, width: u16) -> String {
    if Span::raw(text).width() <= width.into() {
        return text.to_owned();
    }
    let mut used = 1;
    let fits = |character: &char| {
        used += Span::raw(&*character.encode_utf8(&mut [0; 4])).width();
        used <= width.into()
    };
    text.chars().take_while(fits).chain(['…']).collect()
}
