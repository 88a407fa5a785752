// A daemon whose installed code a test can replace, and can stop between the old code and the new.
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { Life } from './life.js';
import { eventually, MAIN, startUntilReady } from './system.js';

export class Installation extends Life {
  /** `prelude` runs before the program does. */
  install(prelude = '') {
    const [pause, paused] = ['pause', 'paused'].map((name) => JSON.stringify(this.file(name)));
    const program = `const fs = require('node:fs');
      if (process.env.DMSTACK_CARRIED && fs.existsSync(${pause})) {
        fs.writeFileSync(${paused}, '');
        while (fs.existsSync(${pause})) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
      }
      ${prelude};
      require(${JSON.stringify(MAIN)});`;
    writeFileSync(this.file('dmstack.cjs'), program);
  }

  async start(options, prelude) {
    this.install(prelude);
    this.daemon = await startUntilReady(this.t, ['--dir', this.dir, 'daemon'], options, this.file('dmstack.cjs'));
    return this;
  }

  /** `meanwhile` runs when the old code has gone, and the new has yet to load. Resolves with the command. */
  async restartAround(meanwhile, ...options) {
    writeFileSync(this.file('pause'), '');
    const command = this.run(['restart', ...options]);
    let early;
    void command.then((ended) => (early = ended));
    await eventually(() => existsSync(this.file('paused')) || early, 60_000);
    if (early) throw new Error(`the restart has not begun: ${early.stderr}`);
    await meanwhile();
    for (const name of ['paused', 'pause']) rmSync(this.file(name));
    return command;
  }
}
