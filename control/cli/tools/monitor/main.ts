import { subscribeToUevents, type Uevent } from '../../../ioctl/uevents.js';
import { locateFolder } from '../../../system/site/folder.js';
import { type Command, complain, parseOptions, print, printJson, stopSignal, wantsHelp } from '../../terminal/io.js';

const USAGE = `Usage: dmstack monitor [--json]

Prints the daemon's uevents until interrupted. With --json, each is one object on one line.

Example: dmstack monitor --json
`;

function printAsUdevadm(event: Uevent): void {
  const variables = Object.entries(event).map(([name, value]) => `${name}=${value}\n`);
  print(`UEVENT[${(Date.now() / 1000).toFixed(3)}] ${event.ACTION}@${event.DEVPATH}\n${variables.join('')}\n`);
}

export const run: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return;
  const { json } = parseOptions(args, { json: { type: 'boolean' } }, USAGE).values;
  const stopped = Promise.race([stopSignal(), new Promise((resolve) => process.on('SIGHUP', resolve))]);
  let expected: number | undefined;
  const stop = await subscribeToUevents(locateFolder(dir).eventSocket, (event) => {
    const missed = Number(event.SEQNUM) - (expected ?? Infinity);
    if (missed > 0) complain(`missed ${missed} events by reading too slowly\n`);
    expected = Number(event.SEQNUM) + 1;
    if (json) printJson(event, 0);
    else printAsUdevadm(event);
  });
  complain('listening for events\n');
  await Promise.race([stopped, new Promise((resolve) => process.stdout.on('error', resolve))]);
  stop();
};
