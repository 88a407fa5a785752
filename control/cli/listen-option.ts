import { parseTcpAddress, type TcpAddress } from '../../conf/stack-ini.js';
import { invalid } from '../../core/errors.js';

export function listenOption(text: string | undefined): TcpAddress | undefined {
  const address = text === undefined ? undefined : parseTcpAddress(text);
  if (text !== undefined && !address) throw invalid(`--listen takes PORT or HOST:PORT, not "${text}"`);
  return address;
}
