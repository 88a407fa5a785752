// Replays the recorded story of multipathd over NBD gateways.
import { readFileSync, writeFileSync } from 'node:fs';
import { pathSections, Site } from '../../../support/site.js';
import { eventually, MiB } from '../../../support/system.js';
import { testWith } from '../../../support/test-with.js';

const TRANSCRIPT = readFileSync(new URL('../../../recordings/multipathd-transcript.txt', import.meta.url), 'utf8');
const NAMES = [...'abcdefgh'].map((letter) => `sd${letter}`);

/** Takes out what depends on timing or on the recorded host, and what we word ourselves. */
function comparable(command, text) {
  const rules = [
    [/./, /[ \t]+$/gm, ''],
    [/show paths$/, /[X.]{10} \d\/\d/g, 'NEXT'],
    [/show daemon/, /\d+/, 'PID'],
    [/show devices/, /^ +loop.*\n/gm, ''],
    [/maps status/, /\d+ sec/, 'NN sec'],
    [/maps stats/, /^(mpatha 4 +)\d +(1) +\d+ +/m, '$1N $2 N '],
    [/^cat /, /^#.*\n/gm, ''],
    [/help/, /^[^]*(?=CLI commands)/, ''],
    [/config local/, /^blacklist \{[^]*(?=^devices)/m, ''],
    [/config local/, /((?:bindings|wwids|prkeys)_file ")[^"]*\//g, '$1'],
    [/-f nonesuch/, /^libdevmapper.*\n/, ''],
  ];
  return rules
    .reduce(
      (result, [which, pattern, replacement]) => (which.test(command) ? result.replace(pattern, replacement) : result),
      text,
    )
    .trim();
}

function withSettings(conf, heading) {
  const settings = [...heading.matchAll(/(\w+) ("[^"]*"|\S+)/g)].map(([line]) => `\t${line}\n`).join('');
  return conf.replace('\tpath_grouping_policy multibus\n', settings);
}

for (const [title, prefix] of [
  ['our commands', []],
  ["Debian's multipathd client", ['exec']],
]) {
  testWith(
    ['nbdkit', ...(prefix.length > 0 ? ['multipathd'] : [])],
    `the transcript gives the same reports through ${title}`,
    async (t) => {
      const site = new Site(t);
      const disks = [site.image('0.img', 64 * MiB), site.image('1.img', 64 * MiB)];
      const gateways = {};
      const bringUp = async (name) =>
        (gateways[name] = await site.gateway(name, 'file', disks[NAMES.indexOf(name) % 2]));
      for (const name of NAMES) await bringUp(name);
      const identity = (lun) =>
        `wwid = 1Linux_scsi_debug_200${lun}\nvendor = Linux\nproduct = scsi_debug\nrevision = 0191`;
      const [conf] = /^defaults \{[^]*?(?=^\$ )/m.exec(TRANSCRIPT);
      await site.configure(NAMES.map((name, i) => pathSections([name], identity(i % 2))).join(''), conf).start();
      // A start that stalls for a second gives out numbers in the order in which paths answer.
      const firstMinor = () => site.run(['dmsetup', 'info', '-c', '--noheadings', '-o', 'minor', 'mpatha']);
      if ((await firstMinor()).stdout.trim() !== '0') {
        await site.run(['stop']);
        await site.start();
      }

      async function answer(command) {
        const file = /^cat \/etc\/(?:multipath\/)?(.*)/.exec(command)?.[1];
        if (file) return readFileSync(site.file(file), 'utf8');
        const words = command.match(/(?:"[^"]*"|\S)+/g).map((word) => word.replaceAll('"', ''));
        const { stdout, stderr, status } = await site.run(words[0] === 'multipathd' ? [...prefix, ...words] : words);
        return `${stdout || stderr}${status ? `[exit ${status}]` : ''}`;
      }

      let isSettling = false;
      for (const [, marker, line, expected] of TRANSCRIPT.matchAll(
        /^(\$|##) (.*)\n?((?:(?!\$ |## ).*\n?)*?)(?=^\$ |^## |$(?![^]))/gm,
      )) {
        const [, state, name] = /^echo (\w+) > \/sys\/block\/(\w+)/.exec(line) ?? [];
        if (marker === '##') {
          if (!line.startsWith('path_grouping_policy')) continue;
          // The recording restarted multipathd with each configuration.
          await site.daemon.kill('SIGTERM');
          writeFileSync(site.file('multipath.conf'), withSettings(conf, line));
          await site.start();
        } else if (state) {
          await (state === 'offline' ? gateways[name].kill() : bringUp(name));
          await eventually(async () => (await site.pathStates())[name] === (state === 'offline' ? 'failed' : 'active'));
          isSettling = true;
        } else {
          let given;
          const matches = async () => (given = comparable(line, await answer(line))) === comparable(line, expected);
          // The map follows its paths a moment later. If it never does, the assertion shows how it differs.
          await (isSettling ? eventually(matches).catch(() => {}) : matches());
          t.is(given, comparable(line, expected), line);
          isSettling = false;
        }
      }
      t.is((await site.daemon.done).status, 0);
    },
  );
}
