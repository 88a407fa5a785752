import type { DaemonView } from './daemon-view.js';
import type { DiskFile } from './disk-file.js';

export interface Ioctl {
  file: DiskFile;
  view: DaemonView;
  /** The argument as a number, and what it points at. */
  value: number;
  data: Buffer;
  /** The file that the call names by a descriptor. */
  named: string;
}

/** Bytes are copied to where the argument points. A number is the call's result. */
export type IoctlHandler = (call: Ioctl) => Buffer | number | void | Promise<Buffer | number | void>;
