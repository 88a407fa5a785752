// Keeps the locks of images through a restart. A lock belongs to an open file, so the next process uses the very same one.
import { closeSync } from 'node:fs';
import { type Clock, settlesWithin } from '../../runtime/environment.js';
import { restartCalls } from '../../runtime/native.js';
import type { LockKind } from './image-lock.js';

/** A file that hangs is judged by its last answer. */
const LONGEST_LOOK_MS = 2000;

export interface KeptFile {
  fd: number;
  /** As `FileFacts` has it. */
  key: string;
  kind: LockKind;
  mayWrite: boolean;
  isWriting: boolean;
  unit: number | undefined;
}

interface LockedFile {
  readonly path: string;
  readonly whyOutOfReach: string | undefined;
  checkWhereabouts(): Promise<void>;
  keep(): KeptFile;
}

/** The files that this process has locked. */
export const lockedFiles = new Set<LockedFile>();
let inherited: readonly KeptFile[] = [];

/** With a descriptor of its own. Without one to spare, the file is only opened anew. */
function copyOf(file: KeptFile): KeptFile | undefined {
  const fd = restartCalls!.now.duplicate(file.fd);
  return fd < 0 ? undefined : { ...file, fd };
}

/** Those that the next process would not find as they are open now. */
export async function filesOutOfReach(clock: Clock): Promise<{ path: string; cause: string }[]> {
  await settlesWithin(clock, LONGEST_LOOK_MS, Promise.all([...lockedFiles].map((file) => file.checkWhereabouts())));
  return [...lockedFiles].flatMap(({ path, whyOutOfReach: cause }) => (cause ? { path, cause } : []));
}

/** From now on, their locks stay as they are, also when the files are closed. */
export function keepFiles(): KeptFile[] {
  return [...lockedFiles].flatMap((file) => copyOf(file.keep()) ?? []);
}

/** Call the result once all that can be opened is. A file that nobody has open is then unlocked. */
export function inheritFiles(files: readonly KeptFile[]): () => void {
  inherited = files;
  return () => {
    for (const { fd } of inherited) closeSync(fd);
    inherited = [];
  };
}

/** The caller closes its descriptor. */
export function inheritedFile(key: string, kind: LockKind | false): KeptFile | undefined {
  const file = inherited.find((other) => other.key === key && other.kind === kind);
  return file && copyOf(file);
}
