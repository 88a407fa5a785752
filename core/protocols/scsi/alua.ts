import { isDiskRefusal, TryAgain, StackError } from '../../runtime/errors.js';
import type { AccessState, PortAccess } from '../initiator/connection.js';
import type { Inquiry } from './commands/inquiry.js';
import { cdb, type LogicalUnit, Op, type Opcode, RETRY_BUDGET_MS } from './commands/logical-unit.js';

const REPORT_BYTES = 4096;
const TARGET_PORT_GROUPS = 0x0a;
const HOSTS_MAY_SWITCH = 2;
const TRANSITIONING = 15;
const STATES: (AccessState | undefined)[] = ['optimized', 'non-optimized', 'standby', 'unavailable', 'lba-dependent'];

/** Asymmetric logical unit access, through REPORT and SET TARGET PORT GROUPS. */
export function portAccessOf(unit: LogicalUnit, { portGroup, accessModes }: Inquiry): PortAccess {
  const groupCommand = (opcode: Opcode, length: number): Buffer =>
    cdb(opcode, 12, (bytes) => {
      bytes[1] = TARGET_PORT_GROUPS;
      return bytes.writeUInt32BE(length, 6);
    });

  async function query(): ReturnType<PortAccess['query']> {
    const report = await unit.query(groupCommand(Op.REPORT_TARGET_PORT_GROUPS, REPORT_BYTES), REPORT_BYTES);
    for (let at = 4; at + 8 <= Math.min(report.length, 4 + report.readUInt32BE()); at += 8 + 4 * report[at + 7]!) {
      if (report.readUInt16BE(at + 2) !== portGroup) continue;
      if ((report[at]! & 15) === TRANSITIONING)
        throw new TryAgain('the port is changing its ALUA state', RETRY_BUDGET_MS);
      return { state: STATES[report[at]! & 15] ?? 'unavailable', preferred: report[at]! >= 0x80, portGroup };
    }
    throw new StackError('EINVAL', `the array does not report its port group ${portGroup}`);
  }

  async function activate(): Promise<void> {
    const { state } = await query();
    if (state !== 'standby' && state !== 'unavailable') return;
    const makeOptimized = Buffer.from([0, 0, 0, 0, 0, 0, portGroup >> 8, portGroup]);
    await unit.run({
      cdb: groupCommand(Op.SET_TARGET_PORT_GROUPS, makeOptimized.length),
      data: makeOptimized,
      slow: true,
    });
  }

  // An array that refuses these commands may still serve the port. The next request shows it.
  const unlessRefused = (error: unknown): void => {
    if (!isDiskRefusal(error)) throw error;
  };
  const maySwitch = (accessModes & HOSTS_MAY_SWITCH) !== 0;
  return { kind: 'alua', query, activate: maySwitch ? () => activate().catch(unlessRefused) : undefined };
}
