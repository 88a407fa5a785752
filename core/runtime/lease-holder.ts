import { createHash } from 'node:crypto';
import { readFileSync, readlinkSync } from 'node:fs';
import { hostname } from 'node:os';

/** Of leases that are over, and of the heads that they left. */
const MAX_PAST_LEASES = 2048;

export interface ProcessName {
  /** Stands for a boot of a host and a namespace of process ids, in 40 bits. 0 if that is unknown. */
  readonly machine: number;
  readonly pid: number;
  readonly host: string;
}

/**
 * By epoch and oldest first, the leases that a process or the daemons before it in its folder have taken in this boot.
 * Each has a count that the disk has reached, or null once it was released or replaced. Keys below 0 stand for heads.
 */
export type LeaseNotes = Map<number, number | null>;

/** What a process knows about leases without waiting. Whatever it does not know, the disk tells in time. */
export class LeaseHolder {
  /** By epoch, how to make each lease of this process show itself on its disk. */
  readonly running = new Map<number, () => Promise<void>>();

  constructor(
    readonly name: ProcessName = { machine: 0, pid: 0, host: '' },
    private notes: LeaseNotes = new Map(),
    private save?: () => Promise<void>,
  ) {}

  /** Call once the earlier writers of `notes` are sure to have ended. `save` must not reject. */
  inherit(notes: LeaseNotes, save: () => Promise<void>): void {
    this.notes = notes;
    this.save = save;
  }

  async note(epoch: number, count: number | null): Promise<void> {
    const { notes } = this;
    notes.set(epoch, count);
    const past = [...notes].filter(([, reached]) => reached === null);
    for (const [oldest] of past.slice(0, -MAX_PAST_LEASES)) notes.delete(oldest);
    await this.save?.();
  }

  /** A release leaves no sign of who it was, so the head that it leaves is remembered by its key. */
  noteHead(key: number): Promise<void> {
    this.notes.delete(key);
    return this.note(key, null);
  }

  /** For an epoch, or the key of a head. */
  hasLeft(key: number): boolean {
    return this.notes.has(key);
  }

  /** Whether it is a lease of ours that nobody has released or replaced, and no older copy of one. */
  wasLeftHeld(epoch: number, count: number): boolean {
    return !this.running.has(epoch) && count >= (this.notes.get(epoch) ?? Infinity);
  }

  /** Whether both are ours, and the first had ended or was another disk's when the second was drawn. */
  cameBefore(epoch: number, later: number): boolean {
    const epochs = [...this.notes.keys()];
    return !this.running.has(epoch) && epochs.slice(0, Math.max(0, epochs.indexOf(later))).includes(epoch);
  }

  /** Whether the holder of that lease is sure to write no more. */
  hasEnded({ epoch, machine, pid }: { epoch: number; machine: number; pid: number }): boolean {
    if (this.notes.has(epoch)) return !this.running.has(epoch);
    return machine !== 0 && machine === this.name.machine && pid !== 0 && !processExists(pid);
  }
}

function processExists(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return !(error instanceof Error && 'code' in error && error.code === 'ESRCH');
  }
}

/** For what ends with the kernel, and is noted in a place that may not. */
export function bootId(): string {
  return readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim();
}

function machineId(): number {
  try {
    const hash = createHash('sha256').update(`${bootId()} ${readlinkSync('/proc/self/ns/pid')}`);
    return hash.digest().readUIntLE(0, 5);
  } catch {
    return 0; // With no /proc, no holder counts as one of this machine.
  }
}

export function thisProcess(): ProcessName {
  return { machine: machineId(), pid: process.pid, host: hostname() };
}
