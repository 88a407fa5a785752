import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { readSetup } from '../../dist/control/system/site/config-files.js';
import { Stack } from '../../dist/control/stack/reconciler/stack.js';
import { locateFolder } from '../../dist/control/system/site/folder.js';
import { runTool } from '../../dist/control/multipath/multipathd/server.js';
import { SimulatedDisk } from './disk.js';
import { SimulatedGateway } from './gateway.js';
import { createWorld } from './world.js';

/** The whole stack in virtual time, over simulated gateways to one disk. Its map is `lun0` unless the configuration names it. */
export class Rig {
  /** By path name: more lines for its section, or null to leave the path out. */
  sections = {};
  moreIni = '';

  constructor(seed, names, diskBytes = 2 ** 20) {
    Object.assign(this, createWorld(seed));
    this.disk = new SimulatedDisk(this, diskBytes);
    this.gateways = Object.fromEntries(names.map((name) => [name, new SimulatedGateway(this, this.disk, name)]));
    this.folder = locateFolder(mkdtempSync(join(tmpdir(), 'dms-')));
  }

  writeFiles(conf) {
    const listed = Object.keys(this.gateways).filter((name) => this.sections[name] !== null);
    const paths = listed.map(
      (name) => `[path.${name}]\nuri = nbd://gateway/${name}\n${this.sections[name] ?? 'wwid = lun0'}\n`,
    );
    writeFileSync(this.folder.stackIni, paths.join('') + this.moreIni);
    writeFileSync(this.folder.multipathConf, conf);
  }

  async start(conf) {
    this.writeFiles(conf);
    this.stack = new Stack({
      folder: this.folder,
      environment: this.environment,
      endpointFor: (uri) => this.gateways[uri.split('/').at(-1)],
    });
    await this.clock.run(readSetup(this.folder).then((setup) => this.stack.start(setup)));
    return this;
  }

  async stop() {
    const flushed = await this.clock.run(this.stack.beginStop().then(() => this.stack.close()));
    this.clock.dropTimers();
    return flushed;
  }

  dispose() {
    rmSync(this.folder.state, { recursive: true, force: true });
  }

  /** For use inside work that the clock is already running. */
  command(tool, ...args) {
    return runTool(this.stack, { tool, args });
  }

  async multipathd(line) {
    const { stdout, stderr } = await this.clock.run(this.command('multipathd', line));
    return (stdout + stderr).trim();
  }

  /** The wildcards of each path, joined by commas. */
  async paths(format) {
    return (await this.multipathd(`show paths raw format "${format}"`)).replaceAll('\n', ',');
  }

  async table(name = 'lun0') {
    return (await this.stack.dm.table(name))[0].parameters.trim();
  }

  /** The names of the paths in the group that takes the next request. */
  async groupInUse() {
    const [map] = this.stack.monitor.maps.list();
    return map.groups[(await map.status()).nextGroup].map(({ name }) => name).join();
  }

  /** Starts a read. The result's `outcome` is `pending`, `done` or an error code. */
  read(name = 'lun0') {
    const tracker = { outcome: 'pending' };
    this.stack.mapper
      .named(name)
      .read(4096, Buffer.alloc(4096))
      .then(
        () => (tracker.outcome = 'done'),
        ({ code }) => (tracker.outcome = code),
      );
    return tracker;
  }

  async kill(...names) {
    await this.clock.run(Promise.all(names.map((name) => this.gateways[name].kill())));
    await this.clock.advance(100);
  }

  /** Brings gateways back, and waits for the longest reconnection delay. */
  async revive(...names) {
    for (const name of names) this.gateways[name].revive();
    await this.clock.advance(1300);
  }
}
