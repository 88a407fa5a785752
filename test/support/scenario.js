// Plays a recording of dmsetup. `$A` is an image, `@name` a mapped device, and `<any>` matches anything in its line.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { ExportFlag } from '../../dist/core/protocols/nbd/codec/protocol.js';
import { FileDevice } from '../../dist/core/transports/file/file-device.js';
import { readBytes, Site } from './site.js';
import { sleep } from './system.js';

const FOLDER = new URL('../recordings/', import.meta.url);
const UNTIL_MS = 30_000;
const load = (file) => ({ ...JSON.parse(readFileSync(new URL(file, FOLDER), 'utf8')), file: new URL(file, FOLDER) });
export const SCENARIOS = [
  ...readdirSync(new URL('dmsetup', FOLDER)).map((name) => load(`dmsetup/${name}`)),
  ...readdirSync(new URL('images', FOLDER)).map((name) => ({
    ...load(`images/${name}/${name}.json`),
    name: `image ${name}`,
  })),
];

const sha256 = (data) => createHash('sha256').update(data).digest();
const trimmed = (text) => text.replace(/[ \t]+$/gm, '');

class Player {
  background = new Map();

  constructor(t, site, runTool) {
    Object.assign(this, { t, site, runTool });
  }

  expand(text) {
    return text
      .replace(/\$([A-Z])/g, (_, image) => this.site.file(image))
      .replace(/@(?!cancel|stats_)(\w+)/g, '/dev/mapper/$1');
  }

  async dmsetup(step) {
    const { status, stdout, stderr } = await this.runTool(
      (step.dmsetup ?? step.until).map((word) => this.expand(word)),
      { input: this.expand(step.stdin ?? '') },
    );
    return { exit: status, stdout, stderr };
  }

  async transfer(step) {
    const { device: name, sector, sectors, seed } = step.read ?? step.write ?? step.discard;
    const device = name.startsWith('$')
      ? await FileDevice.open(this.expand(name), { lock: false })
      : await this.site.open(name.slice(1));
    try {
      if (step.read) return { sha256: sha256(await readBytes(device, sector * 512, sectors * 512)).toString('hex') };
      // As a client of Linux would, and unlike ours, which takes a discard as a hint.
      if (step.discard && !device.io.offers(ExportFlag.TRIM)) return { fails: true };
      if (step.discard) await device.discard(sector * 512, sectors * 512);
      else
        await device.write(
          sector * 512,
          Buffer.concat(
            Array.from({ length: sectors }, (_, i) => Buffer.alloc(512, seed === 'zero' ? 0 : sha256(`${seed}:${i}`))),
          ),
        );
      return { fails: false };
    } catch {
      return { fails: true };
    } finally {
      await device.close();
    }
  }

  async patternOf(step) {
    const devices = await this.site.client.list();
    const seen = new Set();
    return trimmed(step.stdout)
      .replace(/[.*+?^{}()|[\]\\]/g, '\\$&')
      .replaceAll('<any>', '.*')
      .replace(/@(\w+)/g, (_, name) => `253:${devices.find((device) => device.name === name)?.minor}`)
      .replace(/\$([A-Z])/g, (_, image) => {
        if (seen.has(image)) return `\\k<${image}>`;
        seen.add(image);
        return `(?<${image}>7:\\d+|loop\\d+)`;
      });
  }

  async until(step) {
    const pattern = new RegExp(`^${await this.patternOf(step)}$`);
    for (const end = Date.now() + UNTIL_MS; ; await sleep(20)) {
      const actual = await this.dmsetup(step);
      if (pattern.test(trimmed(actual.stdout)) || Date.now() > end) return actual;
    }
  }

  /** Each image must have one number throughout an answer, and no two the same. */
  async matchOutput(step, actual, where) {
    const pattern = await this.patternOf(step);
    this.t.regex(trimmed(actual), new RegExp(`^${pattern}$`), where);
    const numbers = Object.values(new RegExp(pattern).exec(trimmed(actual)).groups ?? {});
    this.t.is(new Set(numbers).size, numbers.length, where);
  }

  async play(step, where) {
    const { t, background } = this;
    if (step.sleep) return sleep(1000 * step.sleep); // Only to give the time for what must not happen.
    if (step.poll)
      return t.is(
        await Promise.race([background.get(step.poll).then(() => false), sleep(700, true)]),
        step.pending,
        where,
      );
    const outcome = step.finish
      ? background.get(step.finish)
      : this[step.until ? 'until' : step.dmsetup ? 'dmsetup' : 'transfer'](step);
    if (step.start) return background.set(step.start, outcome);
    const actual = await outcome;
    for (const field of ['exit', 'fails', 'sha256'])
      if (field in step) t.is(actual[field], step[field], `${where}: ${actual.stderr}`);
    if ('stdout' in step) await this.matchOutput(step, actual.stdout, where);
    const errno = /failed: .*/.exec(step.stderr ?? '')?.[0];
    if (errno) t.true(actual.stderr.includes(`${errno}\n`), `${where}: ${actual.stderr}`);
  }
}

/** `toolFor(site)` gives the function that runs a dmsetup. */
export async function playScenario(t, { devices, images = {}, steps, file }, toolFor) {
  const site = await new Site(t).start();
  for (const [name, sectors] of Object.entries(devices)) site.image(name, sectors * 512);
  for (const [name, packed] of Object.entries(images))
    writeFileSync(
      site.file(name),
      execFileSync('xz', ['-dc'], { input: readFileSync(new URL(packed, file)), maxBuffer: 2 ** 28 }),
    );
  const player = new Player(t, site, await toolFor(site));
  for (const [index, step] of steps.entries()) await player.play(step, `step ${index + 1}: ${JSON.stringify(step)}`);
}
