// Names the paths that `discover` prints, so that they can join a stack.ini that has some already.
import { fstatSync } from 'node:fs';
import { judge } from '../../../../conf/settings/resolve.js';
import { parseStack, type PathSpec } from '../../../../conf/stack-ini.js';
import { asMissing } from '../../../../core/runtime/dropped.js';
import { splitDiskUri } from '../../../../core/transports/index.js';
import { readMultipathConf } from '../../../system/site/config-files.js';
import { readIfExists } from '../../../system/site/files.js';
import type { Folder } from '../../../system/site/folder.js';
import { letters } from '../../../system/text/text.js';

const STANDARD_OUTPUT = '/proc/self/fd/1';
/** A blacklist that hides this many names in a row hides them all. */
const MAX_HIDDEN = 1000;

function wayOf(uri: string): string {
  return JSON.stringify(splitDiskUri(uri));
}

function namesByWay(paths: PathSpec[] = []): Map<string, string> {
  return new Map(paths.map(({ uri, name }) => [wayOf(uri), name]));
}

function nameAt(index: number): string {
  return `sd${letters(index)}`;
}

async function pathsIn(file: string): Promise<{ paths: PathSpec[]; endsInLine: boolean }> {
  const bytes = (await readIfExists(file)) ?? Buffer.alloc(0);
  const paths = parseStack(file, bytes).stack.paths.filter(({ uri }) => uri !== undefined);
  return { paths, endsInLine: bytes.length > 0 && bytes.at(-1) !== '\n'.charCodeAt(0) };
}

export interface Naming {
  /** What must come before the first section. */
  lead: string;
  /** Whether the file that is being written has this path. */
  isWritten(uri: string): boolean;
  nameFor(uri: string): string;
}

/** It goes by the file that the output is added to, and by the folder's two. */
export async function readNaming({ stackIni, multipathConf }: Folder): Promise<Naming> {
  const written = fstatSync(1).isFile() ? await pathsIn(STANDARD_OUTPUT).catch(asMissing) : undefined;
  const configured = await pathsIn(stackIni).catch(asMissing);
  const conf = await readIfExists(multipathConf)
    .then((bytes) => bytes && readMultipathConf(multipathConf, bytes))
    .catch(asMissing);
  const writtenNames = namesByWay(written?.paths);
  const configuredNames = namesByWay(configured?.paths);
  const inFile = new Set(written?.paths.map(({ name }) => name));
  const taken = new Set([...inFile, ...(configured?.paths ?? []).map(({ name }) => name)]);
  const isHidden = (name: string): boolean =>
    conf !== undefined && judge(conf.configuration, { name }).blacklistedBy?.kind === 'devnode';
  let next = 0;
  return {
    lead: written?.endsInLine ? '\n' : '',
    isWritten: (uri) => writtenNames.has(wayOf(uri)),
    nameFor(uri) {
      const known = configuredNames.get(wayOf(uri));
      if (known !== undefined && !inFile.has(known)) return known;
      while (taken.has(nameAt(next))) next++;
      const candidates = Array.from({ length: MAX_HIDDEN }, (_, step) => next + step);
      next = candidates.find((index) => !taken.has(nameAt(index)) && !isHidden(nameAt(index))) ?? next;
      return nameAt(next++);
    },
  };
}
