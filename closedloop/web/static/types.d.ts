/** What `Watcher.view` sends. */
interface View {
  status: Status | null;
  age_s: number;
  problem: string;
}

interface Status {
  state: "connecting" | "ready" | "running" | "paused" | "finished";
  armed: boolean;
  disarm_reason: string;
  disarms: number;
  clock_s: number;
  protocol: string;
  device: string;
  simulated: boolean;
  stage: string;
  stage_number: number;
  stages: number;
  progress: number;
  waiting_for: string;
  hold: string;
  dose: { unit: string } | null;
  dose_lines: string[];
  manual: Manual | null;
  placement: Placement | null;
  guidance: Guidance | null;
  range: string;
  pulses: number;
  pulses_hidden: boolean;
  budget: number;
  calibration: string;
  warnings: string[];
  settings: Record<string, number | null>;
  findings: Finding[];
  doubts: string[];
  stage_state: string;
  counted: string;
  health: string;
  unhealthy: boolean;
}

interface Manual {
  target: Record<string, number>;
  left: number;
  max_next_intensity: number;
  max_run: number;
  steers: string[];
}

interface Place {
  x_mm: number;
  y_mm: number;
  orientation_deg: number;
}

interface Placement {
  target: Place | null;
  number: number;
  by_hand: boolean;
  navigated: boolean;
  marked: boolean;
  held: Place | null;
  tolerance_mm: number;
  tolerance_deg: number;
  there: boolean;
  may_decline: boolean;
}

/** What `coil_wording.guidance` makes. */
interface Guidance {
  state: "lost" | "unmarked" | "idle" | "move" | "there";
  headline: string;
  place: string;
  turn: string;
  details: string[];
  target: Place | null;
}

/** The commands that are asked about before they are sent. */
type Confirmed = "arm" | "stop" | "accept" | "skip" | "repeat" | "calibrate" | "mark";

interface Finding {
  label: string;
  value: string;
  interval: string;
  reliable: boolean;
}

interface Figure {
  data: object[];
  layout: object;
}

interface Channel {
  label: string;
  bad: string;
}

/** What `head_map.table` sends. */
interface Grades {
  mains_hz: number | null;
  rows: { label: string; name: string; grade: string; figures: string[]; remark: string }[];
}

interface Line {
  kind: string;
  text: string;
}

/** What `Panels.changed` sends. */
interface Changes {
  age_s: number;
  panels: Record<string, { revision: string; content: unknown }>;
}

interface Drawn extends HTMLElement {
  on(event: "plotly_click", handler: (click: { points: { customdata?: string }[] }) => void): void;
}

declare const Plotly: {
  react(element: Element, data: object[], layout: object, options: object): Promise<Drawn>;
};

/** What `TuningView.panel` sends. */
interface Tuning {
  figures: Record<string, Figure | null>;
  readings: Reading[];
  references: string[];
  cut_ms: [number, number] | null;
  message: string;
}

interface Reading {
  title: string;
  size: string;
  basis: string;
  trials: number;
  words: string[];
  findings: string[];
  colour: string;
}
