import { basename, join } from 'node:path';
import { ignore } from '../../core/runtime/async.js';
import { retriedLater } from '../../core/runtime/dropped.js';
import { invalid } from '../../core/runtime/errors.js';
import { isUri, withoutSecrets } from '../../core/transports/index.js';
import type { RecordFiles } from './record-folder.js';

/** A device of a table, with its number. `secretAt` is the place of its whole URI in the record's file of secrets. */
const SOURCE = /((?:"([^"]*)":\{)?"source":)("(?:[^"\\]|\\.)*")(?:,"secretAt":(\d+))?/g;

interface Source {
  uri: string;
  secretAt?: number | undefined;
}

function withSources(text: string, change: (source: Source, device: string) => Source): string {
  return text.replace(SOURCE, (all, start: string, device: string = '', quoted: string, place?: string) => {
    const given = JSON.parse(quoted) as string;
    if (!isUri(given)) return all;
    const { uri, secretAt } = change({ uri: given, secretAt: place === undefined ? undefined : Number(place) }, device);
    return start + JSON.stringify(uri) + (secretAt === undefined ? '' : `,"secretAt":${secretAt}`);
  });
}

/** What earlier releases left of a URI in a record. They also took an `@` in a name for the end of a secret. */
function formerlyShown(uri: string): string {
  return uri
    .replace(/(?<=[?&])(target_password|dhchap[\w-]*|tls[_-]key)=[^&\s]*&?/g, '')
    .replace(/((?<!\brbd):\/\/)\S*@/g, '$1')
    .replace(/(\brbd:\/\/)[^\s/]*@/g, '$1');
}

/** Records of earlier releases have no `secretAt`. Their URIs were listed in the order of their devices. */
function formerUri(text: string, shown: string, device: string, uris: readonly string[]): string {
  const candidates = uris.filter((uri) => formerlyShown(uri) === shown);
  const devices = new Set<string>();
  withSources(text, (source, number) => {
    if (source.uri === shown) devices.add(number);
    return source;
  });
  if (devices.size === candidates.length) return candidates[[...devices].indexOf(device)]!;
  if (new Set(candidates.map(withoutSecrets)).size > 1) throw invalid(`${shown} stands for several disks`);
  return candidates[0] ?? shown;
}

/**
 * Keeps the secrets in URIs out of a folder of records. Each record that has some gets a file of the same name in
 * `secrets`, with its whole URIs. A URI is there before the record names its place, and stays until no record does.
 */
export function withSecretsApart(files: RecordFiles, secrets: string): RecordFiles {
  /** By the name of the record's file. A free place is an empty text. */
  const kept = new Map<string, string[]>();

  async function keep(file: string, uris: string[]): Promise<void> {
    const name = basename(file);
    const used = uris.slice(0, uris.findLastIndex(Boolean) + 1);
    if (JSON.stringify(used) === JSON.stringify(kept.get(name) ?? [])) return;
    if (used.length > 0) {
      await files.write(join(secrets, name), JSON.stringify(used));
      kept.set(name, used);
    } else {
      await files.remove(join(secrets, name));
      kept.delete(name);
    }
  }

  async function write(file: string, text: string): Promise<void> {
    const uris = [...(kept.get(basename(file)) ?? [])];
    const named = new Set<string>();
    const stripped = withSources(text, ({ uri }) => {
      const shown = withoutSecrets(uri);
      if (shown === uri) return { uri };
      named.add(uri);
      if (!uris.includes(uri)) uris[uris.includes('') ? uris.indexOf('') : uris.length] = uri;
      return { uri: shown, secretAt: uris.indexOf(uri) };
    });
    await keep(file, uris);
    await files.write(file, stripped);
    const remaining = uris.map((uri) => (named.has(uri) ? uri : ''));
    // The next write drops them, if this cannot.
    await keep(file, remaining).catch(ignore);
  }

  async function read(file: string, limit?: number): Promise<Buffer | undefined> {
    const text = (await files.read(file, limit))?.toString();
    if (!text?.includes('://')) return text === undefined ? undefined : Buffer.from(text);
    const uris = JSON.parse(String((await files.read(join(secrets, basename(file)), limit)) ?? '[]')) as string[];
    if (uris.length > 0) kept.set(basename(file), uris);
    const hasPlaces = text.includes('"secretAt":');
    let holdsSecrets = false;
    const whole = withSources(text, ({ uri, secretAt = -1 }, device) => {
      holdsSecrets ||= withoutSecrets(uri) !== uri;
      if (!hasPlaces) return { uri: formerUri(text, uri, device, uris) };
      const found = uris[secretAt];
      return { uri: found && withoutSecrets(found) === uri ? found : uri };
    });
    // Earlier releases left the secrets in the record.
    if (holdsSecrets) await write(file, whole).catch(retriedLater);
    return Buffer.from(whole);
  }

  return {
    read,
    write,
    list: (folder) => files.list(folder),
    sync: (folder) => files.sync(folder),
    // A secret that stays behind is for its owner alone, and no record leads to it.
    remove: (file) => files.remove(file).then(() => keep(file, []).catch(ignore)),
  };
}
