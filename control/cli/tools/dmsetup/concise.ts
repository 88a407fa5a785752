// The one-line format of dm-init: NAME,UUID,MINOR,FLAGS,TABLE[,TABLE]... for each device, joined by ";".
import { UsageError } from './invocation.js';

export interface ConciseDevice {
  name: string;
  uuid: string;
  minor: number | undefined;
  readOnly: boolean;
  table: string[];
}

/** A backslash protects the next character. */
function splitAt(text: string, separator: string): string[] {
  const parts = [''];
  for (const [token] of text.matchAll(/\\[^]|[^]/g)) {
    if (token === separator) parts.push('');
    else parts[parts.length - 1] += token;
  }
  return parts;
}

export function parseConcise(text: string): ConciseDevice[] {
  const specs = splitAt(text, ';').filter((spec) => spec.trim() !== '');
  if (specs.length === 0) throw new UsageError('No device specified.');
  return specs.map((spec) => {
    const fields = splitAt(spec, ',').map((field) => field.trim().replace(/\\([^])/g, '$1'));
    const [name = '', uuid = '', minor = '', flags = '', ...table] = fields;
    if (fields.length < 5)
      throw new UsageError(`Five comma-separated fields are required for each device: "${spec.trim()}"`);
    if (!['', 'ro', 'rw'].includes(flags))
      throw new UsageError(`Invalid flags parameter '${flags}' must be 'ro' or 'rw' or empty.`);
    if (!/^\d{0,7}$/.test(minor)) throw new UsageError(`Invalid minor number '${minor}'.`);
    return { name, uuid, minor: minor === '' ? undefined : Number(minor), readOnly: flags === 'ro', table };
  });
}

export function formatConcise(devices: readonly ConciseDevice[]): string {
  const escape = (field: string): string => field.replace(/[\\,;]/g, '\\$&');
  return devices
    .map(({ name, uuid, minor, readOnly, table }) =>
      [name, uuid, String(minor), readOnly ? 'ro' : 'rw', ...table].map(escape).join(),
    )
    .join(';');
}
