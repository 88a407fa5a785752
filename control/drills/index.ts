// Rehearses failures under a multipath.conf, on a private stack.
//
// - A drill takes every file that the daemon starts with, and never touches the user's disks or name files.
// - It runs on all the paths that were asked for, or not at all.
// - Unless a limit allows more, it passes only if each failed request is one that `no_path_retry` asked for.
export { comparisonText } from './comparison.js';
export { html } from './html-report.js';
export { drill, drillArrays, type DrillOptions, MAX_PATHS, type ScenarioText } from './plan.js';
export type {
  ArrayReport,
  ArraysReport,
  DrillEvent,
  DrillReport,
  GroupSpan,
  Measure,
  ScenarioResult,
  Setting,
} from './result.js';
export { NAME_FILES, pathNames } from './rig.js';
export { type Limits, type Metric, readLimit } from './scenario.js';
export { Gateways } from './storage/gateways.js';
export { arraysText, headingOf, junit, scenarioText } from './text-reports.js';
