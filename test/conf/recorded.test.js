import test from 'ava';
import { readdirSync, readFileSync } from 'node:fs';
import { dumpConfiguration } from '../../dist/conf/settings/dump.js';
import { readMultipathConf } from '../../dist/control/system/site/config-files.js';

const FOLDER = new URL('../recordings/conf/', import.meta.url);
const read = (name) => readFileSync(new URL(name, FOLDER));
/** Linux complains of these, and then does what the author meant; we keep the retired keywords working. */
const HARMLESS = /duplicate keyword|udev_dir|selector$|_callout/;

for (const name of readdirSync(FOLDER).filter((file) => file.endsWith('.conf'))) {
  test(name, async (t) => {
    const { linuxSays, settings, linuxMisreadsItAs } = JSON.parse(read(name.replace('.conf', '.json')));
    const { configuration, diagnostics } = await readMultipathConf(`/nowhere/${name}`, read(name));
    const dump = dumpConfiguration(configuration);
    // We do not follow Linux into never checking paths again.
    for (const [section, values] of Object.entries(
      name.includes('not-a-number') ? {} : (settings ?? linuxMisreadsItAs),
    ))
      t.like(dump[section], values);
    for (const complaint of linuxSays) {
      const line = Number(/line (\d+)/.exec(complaint)[1]);
      t.true(
        diagnostics.some((found) => found.line === line && found.linux && found.fix),
        complaint,
      );
    }
    t.is(
      diagnostics.some(({ severity }) => severity === 'error'),
      linuxMisreadsItAs !== undefined || linuxSays.some((complaint) => !HARMLESS.test(complaint)),
    );
  });
}

test('the built-in defaults are those of Linux', async (t) => {
  const { configuration } = await readMultipathConf('/nowhere/empty.conf', Buffer.alloc(0));
  const ofTheCommandOnly = { force_sync: 'no', retrigger_tries: '3', max_fds: 'max' };
  t.deepEqual(dumpConfiguration(configuration).defaults, {
    ...JSON.parse(read('../conf-defaults.json')),
    ...ofTheCommandOnly,
  });
});
