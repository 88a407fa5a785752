// The crash rings as files on tmpfs: private to the user, and gone with the host.
// A failure here costs only speed, or an error for a client that reconnects.
import { createHash, randomUUID } from 'node:crypto';
import {
  closeSync,
  existsSync,
  fstatSync,
  lstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import type { RingStore, Segment } from '../../../core/guard/index.js';
import { attempt } from '../../../core/runtime/async.js';
import { isRetired, retireBuffer } from '../../../core/runtime/buffer-pool.js';
import { bootId } from '../../../core/runtime/lease-holder.js';
import { hasAddon, native } from '../../../core/runtime/native.js';
import { tryLock } from '../../../core/runtime/syscalls.js';
import type { Folder } from './folder.js';

const TMPFS = '/dev/shm';
const BOOT = 'boot';
const OWNER = 'owner';
const SEGMENT = /^segment-(\d+)$/;
const NOTE = /^(.+)\.json$/;
const LOOK_MS = 1000;

function isOurs(path: string): boolean {
  const status = lstatSync(path, { throwIfNoEntry: false });
  return !!status?.isDirectory() && status.uid === process.getuid!() && (status.mode & 0o077) === 0;
}

/** The boot in which a daemon last ran there, and a number that was drawn then. */
function bootNoteIn(state: string): string {
  return attempt(() => readFileSync(join(state, BOOT), 'latin1')) ?? '';
}

/** A copy of a state folder, or a new one in its place, gets rings of its own. */
function placeFor(state: string): string {
  const { dev, ino } = statSync(state, { bigint: true });
  const identity = [dev, ino, bootNoteIn(state)].join();
  return join(
    TMPFS,
    `dmstack-${process.getuid!()}-${createHash('sha256').update(identity).digest('hex').slice(0, 24)}`,
  );
}

/**
 * Removes the rings of daemons that have ended, and whose state folder is gone. Where a new folder has its place, that is left to
 * its daemon. Returns whether the folder `own` is such a one.
 */
function removeOrphans(own: string): boolean {
  let hasReplaced = false;
  for (const name of readdirSync(TMPFS)) {
    const path = join(TMPFS, name);
    if (!name.startsWith(`dmstack-${process.getuid!()}-`) || !isOurs(path)) continue;
    attempt(() => {
      const fd = openSync(join(path, OWNER), 'r');
      const state = readFileSync(fd, 'utf8');
      const isOursToRemove = state === own || (state !== '' && !existsSync(state));
      if (isOursToRemove && attempt(() => placeFor(state)) !== path && tryLock(fd, 'exclusive')) {
        hasReplaced ||= state === own;
        rmSync(path, { recursive: true });
      }
      closeSync(fd);
    });
  }
  return hasReplaced;
}

/** Open it only while the state folder is locked. */
export class RingFolder implements RingStore {
  readonly found = { segments: [] as Segment[], notes: new Map<string, string>() };
  readonly hasGaps: boolean;
  readonly followsLostFolder: boolean;
  readonly isSameBoot: boolean;
  readonly isMapped = hasAddon;
  private readonly path: string;
  private lock: number | undefined;
  private readonly state: string;
  /** What each note should say. */
  private readonly notes: Map<string, string>;
  private readonly watch = setInterval(() => attempt(() => this.mend()), LOOK_MS).unref();
  private readonly files = new Map<Segment, { name: string; fd?: number }>();
  private lastSegment = 0;

  /** `wasFlushed` says that the last daemon ended with nothing at stake. */
  constructor(folder: Folder, wasFlushed: boolean) {
    const isSameBoot = bootNoteIn(folder.state).startsWith(bootId());
    if (!isSameBoot)
      attempt(() =>
        writeFileSync(
          join(folder.state, BOOT),
          `${bootId()} ${randomUUID()}
`,
          { mode: 0o600 },
        ),
      );
    const path = (this.path = placeFor(folder.state));
    const isWhole = isOurs(path) && existsSync(join(path, OWNER)) && attempt(() => this.load()) === true;
    if (!isWhole) {
      this.found = { segments: [], notes: new Map() };
      if (isOurs(path)) attempt(() => rmSync(path, { recursive: true }));
    }
    this.isSameBoot = isSameBoot;
    this.hasGaps = isSameBoot && !wasFlushed && !isWhole;
    this.state = folder.state;
    this.notes = new Map(this.found.notes);
    this.lock = attempt(() => {
      if (!isOurs(path)) mkdirSync(path, { mode: 0o700 });
      return this.own();
    });
    this.followsLostFolder = attempt(() => removeOrphans(folder.state)) ?? false;
  }

  now(): number {
    return Date.now();
  }

  create(length: number): Segment | undefined {
    const name = join(this.path, `segment-${++this.lastSegment}`);
    const fd = this.isUsable ? attempt(() => openSync(name, 'wx+', 0o600)) : undefined;
    if (fd === undefined) return undefined;
    const segment = hasAddon ? mapped(fd, length) : attempt(() => copied(fd, length));
    if (hasAddon || !segment) closeSync(fd);
    if (segment) this.files.set(segment, hasAddon ? { name } : { name, fd });
    else rmSync(name, { force: true });
    return segment;
  }

  remove(segment: Segment): void {
    const file = this.files.get(segment);
    if (!file) return;
    this.files.delete(segment);
    if (file.fd !== undefined) closeSync(file.fd);
    // A mapping lasts until it is collected, but its pages can go now, unless a system call may still read them.
    if (!isRetired(segment.bytes))
      for (const length of [0, segment.bytes.length]) attempt(() => truncateSync(file.name, length));
    attempt(() => rmSync(file.name));
  }

  note(name: string, text: string | undefined): boolean {
    const file = join(this.path, `${name}.json`);
    const change = (): boolean => {
      if (text === undefined) rmSync(file, { force: true });
      else {
        writeFileSync(`${file}.new`, text, { mode: 0o600 });
        renameSync(`${file}.new`, file);
      }
      return true;
    };
    if (text === undefined) this.notes.delete(name);
    else this.notes.set(name, text);
    if (this.lock === undefined) return false;
    if (this.isUsable && attempt(change)) return true;
    // The next daemon must not trust what is left.
    attempt(() => rmSync(join(this.path, OWNER)));
    return false;
  }

  /** With `isNeeded`, it stays for the next daemon. */
  close(isNeeded: boolean): void {
    clearInterval(this.watch);
    if (this.lock === undefined) return;
    if (!isNeeded) attempt(() => rmSync(this.path, { recursive: true }));
    for (const { fd } of this.files.values()) if (fd !== undefined) closeSync(fd);
    closeSync(this.lock);
  }

  /** Once the folder has been deleted, another user may make one of that name. */
  private get isUsable(): boolean {
    return this.lock !== undefined && attempt(() => isOurs(this.path)) === true;
  }

  /** Tells the next daemon that the folder has all that this one kept. */
  private own(): number {
    const fd = openSync(join(this.path, OWNER), 'w', 0o600);
    try {
      tryLock(fd, 'shared');
      writeSync(fd, this.state);
    } catch (error) {
      closeSync(fd);
      throw error;
    }
    return fd;
  }

  /** At a logout, systemd deletes all that the user has in /dev/shm. */
  private mend(): void {
    const { lock, path } = this;
    if (lock === undefined || fstatSync(lock).nlink > 0) return;
    if (!isOurs(path)) mkdirSync(path, { mode: 0o700 });
    const lost = [...this.files].filter(([, { name }]) => !existsSync(name));
    // Each is removed once its writes are flushed.
    for (const [{ bytes }] of lost) retireBuffer(bytes);
    if (lost.length > 0 || ![...this.notes].every(([name, text]) => this.note(name, text))) return;
    this.lock = this.own();
    closeSync(lock);
  }

  private load(): true {
    for (const entry of readdirSync(this.path)) {
      const name = join(this.path, entry);
      const number = SEGMENT.exec(entry)?.[1];
      if (NOTE.test(entry)) this.found.notes.set(NOTE.exec(entry)![1]!, readFileSync(name, 'utf8'));
      if (number === undefined) continue;
      this.lastSegment = Math.max(this.lastSegment, Number(number));
      const content = readFileSync(name);
      // A copy is aligned. One that a kill has left empty gets room for its header.
      const segment = { bytes: Buffer.alloc(Math.max(1024, content.length + (-content.length & 7))) };
      content.copy(segment.bytes);
      this.files.set(segment, { name });
      this.found.segments.push(segment);
    }
    return true;
  }
}

function mapped(fd: number, length: number): Segment | undefined {
  const bytes = native.mapFile(fd, length);
  return bytes && { bytes };
}

/** Without the addon each change is a system call. The file has all its pages from the start, so none of those can fail. */
function copied(fd: number, length: number): Segment {
  const bytes = Buffer.alloc(length);
  writeFileSync(fd, bytes);
  return { bytes, publish: (from, to) => void writeSync(fd, bytes, from, to - from, from) };
}
