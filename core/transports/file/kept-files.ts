// Keeps the locks of images through a restart. A lock belongs to an open file, so the next process uses the very same one.
import { closeSync } from 'node:fs';
import { restartCalls } from '../../runtime/native.js';
import type { LockKind } from './image-lock.js';

export interface KeptFile {
  fd: number;
  /** As `FileFacts` has it. */
  key: string;
  kind: LockKind;
  mayWrite: boolean;
  isWriting: boolean;
  unit: number | undefined;
}

/** The files that this process has locked. */
export const lockedFiles = new Set<{ keep(): KeptFile }>();
let inherited: readonly KeptFile[] = [];

/** With a descriptor of its own. Without one to spare, the file is only opened anew. */
function copyOf(file: KeptFile): KeptFile | undefined {
  const fd = restartCalls!.now.duplicate(file.fd);
  return fd < 0 ? undefined : { ...file, fd };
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
