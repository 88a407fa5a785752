import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from '../../dist/control/library.js';
import { systemClock } from '../../dist/core/runtime/environment.js';
import { endpointFor } from '../../dist/core/transports/endpoints.js';
import { blankImage, dmstack, eventually, startNbdkit, startUntilReady, succeed, tempFolder } from './system.js';

export async function openNbd(t, uri) {
  // Without the signal, a write that a kill left in doubt keeps the process alive for the whole timeout.
  const use = new AbortController();
  const options = { clock: systemClock, timeoutMs: () => 120_000, onLost() {}, signal: use.signal };
  const connection = await endpointFor(uri, '/').connect(options);
  t.teardown(() => connection.close().finally(() => use.abort()));
  return connection;
}

export async function readBytes(device, offset, length) {
  const bytes = Buffer.alloc(length);
  await device.read(offset, bytes);
  return bytes;
}

/** A daemon's folder, and the ways that a user gets at it. */
export class Site {
  constructor(t) {
    this.t = t;
    this.dir = tempFolder(t);
    this.client = connect(this.dir);
    t.teardown(() => this.client.close());
  }

  file(name) {
    return join(this.dir, name);
  }

  image(name, bytes) {
    return blankImage(this.dir, name, bytes);
  }

  configure(stackIni, multipathConf) {
    if (stackIni !== undefined) writeFileSync(this.file('stack.ini'), stackIni);
    if (multipathConf !== undefined) writeFileSync(this.file('multipath.conf'), multipathConf);
    return this;
  }

  async start(options) {
    this.daemon = await startUntilReady(this.t, ['--dir', this.dir, 'daemon'], options);
    return this;
  }

  /** nbdkit behind the path of that name. */
  gateway(name, ...args) {
    return startNbdkit(this.t, this.file(`${name}.sock`), args);
  }

  run(args, options) {
    return dmstack(['--dir', this.dir, ...args], options);
  }

  output(...args) {
    return succeed(this.run(args));
  }

  uri(name) {
    return this.client.uri(name);
  }

  open(name) {
    return openNbd(this.t, this.uri(name));
  }

  /** `active` or `failed` for each path in a map, by name. */
  async pathStates() {
    const lines = (await this.client.multipathd('show paths raw format "%d %t"')).trim().split('\n');
    return Object.fromEntries(lines.map((line) => line.split(' ')));
  }

  /** A start does not wait for a path whose first login has outlasted a short `timeout`. */
  async untilPathsActive() {
    await eventually(async () => Object.values(await this.pathStates()).every((state) => state === 'active'));
  }
}

export function pathSections(names, more = 'wwid = lun0') {
  return names.map((name) => `[path.${name}]\nuri = nbd+unix:///?socket=${name}.sock\n${more}\n`).join('\n');
}

export function defaults(...settings) {
  return `defaults {\n${settings.map((setting) => `\t${setting}\n`).join('')}}\n`;
}
