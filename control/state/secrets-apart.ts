import { basename, join } from 'node:path';
import { ignore } from '../../core/runtime/async.js';
import { isUri, withoutSecrets } from '../../core/transports/index.js';
import type { RecordFiles } from './record-folder.js';

const SOURCE = /(?<="source":)"(?:[^"\\]|\\.)*"/g;

function withSources(text: string, change: (uri: string) => string): string {
  return text.replace(SOURCE, (quoted) => {
    const source = JSON.parse(quoted) as string;
    return isUri(source) ? JSON.stringify(change(source)) : quoted;
  });
}

/**
 * Keeps the secrets in URIs out of a folder of records. Each record that has some gets a file of the same name in
 * `secrets`, with its whole URIs. That is written before the record, and removed after it.
 */
export function withSecretsApart(files: RecordFiles, secrets: string): RecordFiles {
  /** By the name of the record's file. */
  const kept = new Map<string, string[]>();

  async function keep(file: string, uris: string[]): Promise<void> {
    const name = basename(file);
    if (JSON.stringify(uris) === JSON.stringify(kept.get(name) ?? [])) return;
    await (uris.length > 0
      ? files.write(join(secrets, name), JSON.stringify(uris))
      : files.remove(join(secrets, name)));
    kept.set(name, uris);
  }

  async function write(file: string, text: string): Promise<void> {
    const uris = new Set<string>();
    const stripped = withSources(text, (uri) => (withoutSecrets(uri) !== uri && uris.add(uri), withoutSecrets(uri)));
    await keep(file, [...new Set([...uris, ...(kept.get(basename(file)) ?? [])])]);
    await files.write(file, stripped);
    await keep(file, [...uris]).catch(ignore);
  }

  async function read(file: string, limit?: number): Promise<Buffer | undefined> {
    const text = (await files.read(file, limit))?.toString();
    if (!text?.includes('://')) return text === undefined ? undefined : Buffer.from(text);
    const uris = JSON.parse(String((await files.read(join(secrets, basename(file)), limit)) ?? '[]')) as string[];
    kept.set(basename(file), uris);
    const whole = withSources(text, (source) => uris.find((uri) => withoutSecrets(uri) === source) ?? source);
    // Earlier releases left the secrets in the record.
    if (withSources(text, withoutSecrets) !== text) await write(file, whole).catch(ignore);
    return Buffer.from(whole);
  }

  return {
    ...{ read, write },
    list: (folder) => files.list(folder),
    sync: (folder) => files.sync(folder),
    remove: (file) => files.remove(file).then(() => keep(file, []).catch(ignore)),
  };
}
