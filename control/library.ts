// The package's entry point.
export {
  type Change,
  checkConf,
  type Conf,
  type ConfContent,
  type ConfFile,
  ConfigError,
  type Decision,
  type Diagnostic,
  diffConf,
  type Difference,
  explainConf,
  type Explanation,
  fixConf,
  formatDiagnostic,
  getConf,
  type Repair,
  setConf,
  type Subject,
  unsetConf,
} from '../conf/multipath-conf.js';
export { editConfFile, readConf } from './system/site/conf-editing.js';
export { type ErrorCode, StackError } from '../core/runtime/errors.js';
export type { Logger } from '../core/runtime/environment.js';
export type { TableLine } from '../core/mapper/index.js';
export type { DiskListing, VolumeStatistics } from '../core/volume/index.js';
export type { DiskClient, TransferOptions } from './cli/tools/vdo/disk-client.js';
export { Daemon, type DaemonOptions } from './daemon/daemon.js';
export type { Folder } from './system/site/folder.js';
export { type DeviceInfo, type DeviceRef, IoctlError, type TableInput } from './ioctl/client/client.js';
export type { DeviceNumber } from './ioctl/codec/header.js';
export type { ListedDevice, TargetVersion } from './ioctl/codec/payloads.js';
export type { Severity, Status, StatusItem } from './system/text/status.js';
export type { Uevent } from './ioctl/uevents.js';
export type { FaultSpec } from '../core/transports/index.js';
export { Client, connect, type PathEvent, type PathStatus } from './client.js';
export {
  type ArrayReport,
  type ArraysReport,
  drill,
  drillArrays,
  type DrillEvent,
  type DrillOptions,
  type DrillReport,
  type GroupSpan,
  html as drillHtml,
  junit as drillJunit,
  type Limits,
  type Measure,
  type Metric,
  type ScenarioResult,
  type ScenarioText,
  type Setting,
} from './drills/index.js';
export { type ScratchOptions, type ScratchStack, withScratchStack } from './scratch-stack.js';
