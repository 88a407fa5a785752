// Takeovers on Linux's own iSCSI target.
import { GUEST_TOOLS, startLio } from '../support/guest.js';
import { digestOfStart, handBackAndForth, reservingHost, twoHosts, untilState } from '../support/handover.js';
import { eventually } from '../support/system.js';
import { testWith } from '../support/test-with.js';

testWith(GUEST_TOOLS, 'two daemons hand a volume back and forth on LIO', async (t) => {
  const { uris, tell } = await startLio(t);
  const hosts = await twoHosts(t, reservingHost(uris, ['0xa', '0xb:aptpl\nall_tg_pt yes']));
  const [a, b] = hosts;
  await tell('unplug 1');
  await eventually(async () => (await a.pathStates()).sda === 'failed');
  await tell('plug 1');
  await a.untilWell();
  const status = await b.output('mpathpersist', '--in', '--read-full-status', 'mpatha');
  t.is(status.match(/Key = 0xa\n/g).length, 2, status);
  t.regex(status, /<< Reservation holder >>\n.*registrants only\n {3}iSCSI world wide unique port id: iqn\./);

  await handBackAndForth(t, hosts, (host) => digestOfStart(host, 'mpatha'));
  t.regex(await tell('reservations'), /No SPC-3 Reservation holder/);
  await a.output('vdo', 'check', uris[0]);

  const namesakes = await twoHosts(t, reservingHost(uris.map((uri) => `${uri}?initiator=iqn.2026-01.test:both`)));
  t.regex((await namesakes[1].run(['takeover', 'data'])).stderr, /holder has our name iqn.2026-01.test:both/);
  await namesakes[0].restart(undefined, 'SIGKILL');
  await untilState(namesakes[0], 'running');
});
