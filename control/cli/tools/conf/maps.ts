// Which disk a user means by a name.
import { resolve } from 'node:path';
import { runningSubject } from '../../../../conf/review/running.js';
import type { Configuration } from '../../../../conf/settings/configuration.js';
import type { Subject } from '../../../../conf/settings/resolve.js';
import { didYouMean } from '../../../../conf/text/diagnostic.js';
import { invalid } from '../../../../core/runtime/errors.js';
import { homeFolder } from '../../../system/site/folder.js';
import { askDaemon } from './common.js';

function wwidInFiles({ multipaths }: Configuration, text: string): string | undefined {
  const name = text.replace(/^\/dev\/mapper\//, '');
  if (multipaths.has(name)) return name;
  const [wwid, rival] = [...multipaths].flatMap(([each, entry]) => (entry.get('alias')?.text === name ? each : []));
  if (rival) throw invalid(`${wwid} and ${rival} both have the alias ${name}; name one by its WWID`);
  return wwid;
}

/** The daemon knows the whole disk. Without it, the files know only the WWID of an alias. */
export async function subjectNamed(
  name: string,
  configuration: Configuration,
  dir: string | undefined,
): Promise<Subject> {
  const running = await askDaemon(dir);
  const disks = running?.disks ?? [];
  const subject = runningSubject(disks, configuration, name);
  if (subject) return subject;
  const wwid = wwidInFiles(configuration, name);
  if (wwid !== undefined) return runningSubject(disks, configuration, wwid) ?? { wwid };
  const aliases = [...configuration.multipaths.values()].flatMap((entry) => entry.get('alias')?.text ?? []);
  const otherwise = running
    ? '"dmstack multipath -ll" lists the maps'
    : 'start the daemon, or describe the disk with --wwid, --vendor and --product';
  const fix = didYouMean(name, [...disks.flatMap((disk) => disk.name ?? []), ...aliases], otherwise);
  throw invalid(`${name}: no such file, running map or alias; ${fix}`);
}

/** For an edit. The daemon's names count only for the files in its folder: in another host's, mpatha is another disk. */
export async function wwidNamed(
  name: string,
  configuration: Configuration,
  dir: string | undefined,
): Promise<string | undefined> {
  const wwid = wwidInFiles(configuration, name);
  const isInFolder = resolve(configuration.documents[0]!.file).startsWith(`${homeFolder(dir).config}/`);
  if (wwid !== undefined || !isInFolder) return wwid;
  const disks = (await askDaemon(dir))?.disks ?? [];
  const named = disks.find((disk) => [disk.name, disk.binding, `dm-${disk.minor}`].includes(name));
  return named?.wwid ?? runningSubject(disks, configuration, name)?.wwid;
}
