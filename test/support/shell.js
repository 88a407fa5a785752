// Shell scripts under "dmstack exec", as an ordinary user.
import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { chownSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { Life } from './life.js';
import { MAIN, MiB, start } from './system.js';
import { fullTest, testWith } from './test-with.js';

const NOBODY = { uid: 65_534, gid: 65_534 };
const runsAs = (user, ...args) => spawnSync(process.execPath, [MAIN, ...args], { ...user, encoding: 'utf8' });
/** Root stands in for nobody only where nobody cannot read the project. */
export const USER = process.getuid() === 0 && runsAs(NOBODY, '--version').status === 0 ? NOBODY : {};
const obstacle = /cannot open devices: (.*)/.exec(runsAs(USER, '--dir', '/nonexistent', 'doctor').stdout)?.[1];

/** As `testWith`, for what needs device nodes. */
export function nodeTest(tools, title, body) {
  return obstacle ? fullTest.skip(`${title}: skipped, ${obstacle}`, body) : testWith(tools, title, body);
}

const PRELUDE = `set -euo pipefail
trap 'echo "stopped at: $BASH_COMMAND" >&2' ERR
put() { dd if="$1" of="$2" bs=1M conv=fsync status=none; }
holds() { cmp -n 2M "$@"; }
not() { if "$@"; then echo "should have failed: $*" >&2; return 1; fi; }
restart() { echo "restart $1"; read -r; }
export LVM_SUPPRESS_FD_WARNINGS=1
`;

/** A daemon with the blank devices d0 to d3, and the files A and B of 2 MiB. */
export class Shell extends Life {
  constructor(t, { asRoot = false } = {}) {
    super(t);
    const env = {
      ...process.env,
      DMSTACK_DIR: this.dir,
      HOME: this.dir,
      PATH: `${this.file('bin')}:${process.env.PATH}`,
    };
    this.options = { ...(asRoot ? {} : USER), cwd: this.dir, env };
    mkdirSync(this.file('bin'));
    symlinkSync(MAIN, this.file('bin/dmstack'));
    for (const name of ['A', 'B']) writeFileSync(this.file(name), randomBytes(2 * MiB));
    writeFileSync(this.file('key'), 'a passphrase');
    this.images = [0, 1, 2, 3].map((i) => this.image(`d${i}.img`, 128 * MiB));
  }

  start() {
    const { uid, gid } = this.options;
    if (uid) for (const name of ['.', ...readdirSync(this.dir)]) chownSync(this.file(name), uid, gid);
    return super.start(this.options);
  }

  async begin() {
    await this.start();
    await this.create(Object.fromEntries(this.images.map((image, i) => [`d${i}`, `0 262144 linear ${image} 0`])));
    return this;
  }

  /** Resolves with what it printed. `restart SIGNAL` in it restarts the daemon. */
  async script(text, env = {}) {
    const options = { ...this.options, env: { ...this.options.env, ...env }, keepsInput: true };
    const shell = start(process.execPath, [MAIN, 'exec', 'bash', '-c', PRELUDE + text], options);
    this.t.teardown(() => shell.kill('SIGTERM'));
    shell.child.stdout.on('data', async (printed) => {
      const signal = /^restart (\w+)$/m.exec(printed)?.[1];
      if (signal) await this.restart(undefined, `SIG${signal}`).finally(() => shell.child.stdin.write('\n'));
    });
    const { status, stdout, stderr } = await shell.done;
    this.t.is(status, 0, `${stdout.slice(-1000)}\n${stderr.slice(-2000)}`);
    return stdout;
  }
}
