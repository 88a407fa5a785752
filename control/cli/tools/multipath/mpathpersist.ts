import { type Command, wantsHelp } from '../../terminal/io.js';
import { runRemoteTool } from '../../terminal/remote-tool.js';

const USAGE = `Usage: dmstack mpathpersist --in|--out ACTION [OPTION...] /dev/mapper/MAP

Reads and changes the persistent reservations of a map of iSCSI paths, as Linux's mpathpersist does.

  --in, -i    --read-keys, -k   --read-reservation, -r   --report-capabilities, -c   --read-full-status, -s
  --out, -o   --register, -G   --register-ignore, -I   --reserve, -R   --release, -L   --clear, -C
              --preempt, -P   --preempt-abort, -A

  --param-rk, -K KEY     The key that is registered now, in hexadecimal.
  --param-sark, -S KEY   The key to register, or the one to preempt.
  --prout-type, -T TYPE  The type of the reservation. With 5, all that are registered write, and all read.
  --param-aptpl, -Z      Keep the registrations when the array loses power.
  --param-alltgpt, -Y    Register on all ports of the array.

The key must be the map's reservation_key, unless that is "file". The exit code is 1 for a wrong command, 5 if the
disk does not know it, 11 for a reservation conflict, 12 if there is no such map, and 13 if no path is up.

Example: dmstack mpathpersist --out --register --param-sark=0x1a /dev/mapper/mpatha
`;

export const run: Command = async (args, dir) =>
  wantsHelp(args, USAGE) ? 0 : runRemoteTool(dir, 'mpathpersist', args);
