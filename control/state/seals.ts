import type { StateFiles } from '../system/site/files.js';
import type { RecordFiles } from './record-folder.js';

const SEAL = /^\{"seal":"([^"]*)",/;

/**
 * Writes into each record which file it is. A record in another file has been copied, or restored from a backup, and so
 * may be older than the disks. `copies` has the files of which that was true when they were first read.
 */
export function withSeals(files: StateFiles, copies: Map<string, boolean>): RecordFiles {
  async function read(file: string, limit?: number): Promise<Buffer | undefined> {
    const text = (await files.read(file, limit))?.toString();
    if (text === undefined) return undefined;
    const seal = SEAL.exec(text)?.[1];
    if (!copies.has(file)) copies.set(file, seal !== undefined && seal !== (await files.tokenOf(file)));
    return Buffer.from(text.replace(SEAL, '{'));
  }

  const write = (file: string, text: string): Promise<void> =>
    files.write(file, text.startsWith('{') ? (token) => `{"seal":"${token}",${text.slice(1)}` : text);

  return { ...files, read, write };
}
