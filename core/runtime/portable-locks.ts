// Locks without the addon. A lock belongs to the open file, so it outlives the program that takes it for us.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { EAGAIN, ENOTSUP } from './disk-calls.js';
import { StackError } from './errors.js';

const LOCK_EXCLUSIVE = 2;

/** `call_lock_bytes` of native/disk.c. 37 is F_OFD_SETLK and 36 F_OFD_GETLK; the lists' numbers are their types of lock. */
const LOCK_BYTES = `
  open(my $file, '<&=', 3) or exit 1;
  my $held = 0;
  for my $type (0, 2, 1) {
    my @offsets = split ' ', shift;
    for my $i (0 .. $#offsets) {
      my $lock = pack('s s x4 q q i x4', $type, 0, $offsets[$i], 1, 0);
      unless (fcntl($file, $type == 1 ? 36 : 37, $lock)) { print $! == 13 ? -11 : -$!; exit }
      $held |= 1 << $i if $type == 1 && unpack('s', $lock) != 2;
    }
  }
  print $held;`;

function cannotLock(program: string): StackError {
  return new StackError(
    'ENOTSUP',
    `files cannot be locked: the native addon is missing, and ${program} does not run; install it, or a C compiler`,
  );
}

export function flock(fd: number, operation: number): number {
  const { status } = spawnSync('flock', ['-n', operation & LOCK_EXCLUSIVE ? '-x' : '-s', '3'], {
    stdio: ['ignore', 'ignore', 'ignore', fd],
  });
  if (status === null) throw cannotLock('flock (util-linux)');
  return status === 0 ? 0 : status === 1 ? -EAGAIN : -ENOTSUP;
}

export async function lockBytes(fd: number, ...lists: Buffer[]): Promise<number> {
  const child = spawn('perl', ['-e', LOCK_BYTES, ...lists.map((offsets) => offsets.join(' '))], {
    stdio: ['ignore', 'pipe', 'ignore', fd],
  });
  const answer = await once(child, 'spawn').then(
    () => text(child.stdout!),
    () => '', // No answer is refused below, with the advice to install perl.
  );
  if (!/^-?\d+$/.test(answer)) throw cannotLock('perl');
  return Number(answer);
}
