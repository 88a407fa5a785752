import { type Conversation, UNDER_WAY } from '../../../core/protocols/wire/conversation.js';
import { FramedServer } from '../../../core/protocols/wire/wire-server.js';
import { prefixed } from '../../../core/runtime/environment.js';
import { invalid, messageOf } from '../../../core/runtime/errors.js';
import { startOf } from '../../../core/runtime/peer.js';
import { printable } from '../../system/text/text.js';
import { type Host, StillWorking } from './actions.js';
import { readActivity } from './activity.js';
import { HELP, runMultipathd, UnknownCommand } from './commands.js';
import { runFault } from './fault-tool.js';
import { runMultipath } from './multipath-tool.js';
import { runPersist } from './persist-tool.js';
import {
  encodePacket,
  LENGTH_BYTES,
  LIFE,
  MAX_REQUEST_BYTES,
  packetLength,
  packetText,
  type ToolReply,
  type ToolRequest,
} from './protocol.js';
import { describeRunning } from './running.js';

async function multipathd(host: Host, [line = '']: string[]): Promise<ToolReply> {
  try {
    return { stdout: await runMultipathd(host, line), stderr: '', exitCode: 0 };
  } catch (error) {
    const word = error instanceof StillWorking ? 'timeout' : 'fail';
    if (!(error instanceof UnknownCommand))
      return { stdout: `${word}\n`, stderr: `${messageOf(error)}\n`, exitCode: 1 };
    const asked = ['', 'help'].includes(line.trim());
    return { stdout: (asked ? '' : `${error.message}\n`) + HELP, stderr: '', exitCode: Number(!asked) };
  }
}

const TOOLS: Record<string, (host: Host, args: string[], hasLeft?: () => boolean) => Promise<ToolReply>> = {
  multipathd,
  multipath: runMultipath,
  mpathpersist: runPersist,
  takeover: (host, [name = '', flag]) =>
    host.takeover(name, flag === '--holder-is-off').then(() => ({ stdout: '', stderr: '', exitCode: 0 })),
  fault: runFault,
  rescan: (host) => host.rescan(),
  disk: async (host, [request = ''], hasLeft) => ({
    stdout: JSON.stringify(await host.namedDisks.answer(request, hasLeft)),
    stderr: '',
    exitCode: 0,
  }),
  activity: async (host) => ({ stdout: JSON.stringify(await readActivity(host)), stderr: '', exitCode: 0 }),
  status: async (host) => ({ stdout: JSON.stringify(host.status()), stderr: '', exitCode: 0 }),
  running: async (host) => ({ stdout: JSON.stringify(describeRunning(host)), stderr: '', exitCode: 0 }),
  process: async () => ({
    stdout: JSON.stringify({ pid: process.pid, startedAt: startOf('self'), life: LIFE }),
    stderr: '',
    exitCode: 0,
  }),
  restart: async (host, [request = '']) => ({
    stdout: JSON.stringify(await host.restart(request)),
    stderr: '',
    exitCode: 0,
  }),
  accept: (host, [name = '']) => host.accept(name).then(() => TOOLS.status!(host, [])),
};

export async function runTool(host: Host, { tool, args }: ToolRequest, hasLeft?: () => boolean): Promise<ToolReply> {
  try {
    if (!Object.hasOwn(TOOLS, tool)) throw invalid(`this daemon has no tool "${tool}"; restart it after an upgrade`);
    return await TOOLS[tool]!(host, args, hasLeft);
  } catch (error) {
    return { stdout: '', stderr: `${messageOf(error)}\n`, exitCode: 1 };
  }
}

async function answerLine(host: Host, request: string): Promise<string> {
  const { stdout, stderr } = await multipathd(host, [request]);
  // The real client knows only "fail", so the reason goes to the log.
  if (stderr) host.mapper.environment.log.warn(`${request.trim()}: ${stderr.trim()}`);
  return printable(stdout);
}

export function createMultipathdServer(host: Host): FramedServer {
  async function serve(conversation: Conversation): Promise<void> {
    const { wire } = conversation;
    const hasLeft = (): boolean => wire.closed;
    for (;;) {
      const header = await wire.read(LENGTH_BYTES);
      conversation.progress = () => ({ unanswered: [header] });
      const body = await wire.read(packetLength(header, MAX_REQUEST_BYTES));
      const text = packetText(body);
      const request = text.startsWith('{') ? (JSON.parse(text) as ToolRequest) : undefined;
      // The answer to a restart is for the next process to give.
      conversation.progress = () => (request?.tool === 'restart' ? { unanswered: [header, body] } : UNDER_WAY);
      const reply = encodePacket(
        request ? JSON.stringify(await runTool(host, request, hasLeft)) : await answerLine(host, text),
      );
      conversation.progress = () => ({ unanswered: [] });
      await new Promise<void>((resolve) => wire.send(reply, resolve));
    }
  }
  return new FramedServer(
    serve,
    prefixed(host.mapper.environment.log, () => 'multipathd'),
    'control',
  );
}
