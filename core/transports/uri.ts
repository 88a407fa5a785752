// The one parser of a disk's URI, and of where its secrets lie.
import { resolve } from 'node:path';
import { invalid } from '../runtime/errors.js';

const SCHEME = '[a-z][a-z0-9+.-]*://';
/** The parts of RFC 3986, each as it was written. */
const PARTS = new RegExp(`^(${SCHEME})(?:([^/?#]*)@)?([^/?#]*)([^?#]*)(?:\\?([^#]*))?(#.*)?$`, 'is');
const URI_IN_TEXT = new RegExp(`${SCHEME}(?:\\\\.|\\S)*`, 'gi');
const URI_IN_WORD = new RegExp(`${SCHEME}.*`, 'is');
const SECRET_PARAMETER = /password|secret$|^dhchap|key$/i;
const FILE_PARAMETERS = ['socket', 'conf', 'secrets', 'tls-certificates'];
const ISCSI_DISK = /^\/[^/]+\/\d+$/;

export const URI_FORMS =
  'nbd[s]://HOST[:PORT]/EXPORT, nbd[s]+unix:///EXPORT?socket=FILE, iscsi://HOST[:PORT]/IQN/LUN, nvme+tcp://HOST[:PORT]/NQN/NSID, rbd://POOL/IMAGE?conf=FILE, or the name of a file';

interface Parts {
  scheme: string;
  credentials: string | undefined;
  host: string;
  path: string;
  /** Each is `NAME=VALUE`. */
  parameters: string[] | undefined;
  fragment: string;
}

export function isUri(text: string): boolean {
  return PARTS.test(text);
}

function split(uri: string): Parts {
  const [, scheme = '', credentials, host = '', path = '', query, fragment = ''] = PARTS.exec(uri)!;
  return { scheme, credentials, host, path, parameters: query?.split('&'), fragment };
}

function join({ scheme, credentials, host, path, parameters, fragment }: Parts): string {
  const query = parameters ? `?${parameters.join('&')}` : '';
  return scheme + (credentials === undefined ? '' : `${credentials}@`) + host + path + query + fragment;
}

function nameOf(parameter: string): string {
  const [name = ''] = parameter.split('=', 1);
  return name.replace(/%([\da-f]{2})/gi, (_, code: string) => String.fromCharCode(parseInt(code, 16)));
}

function isSecret(parameter: string): boolean {
  return SECRET_PARAMETER.test(nameOf(parameter));
}

/** Whether an unescaped `/`, `?` or `#` in the credentials has made the rest of them look like other parts. */
function hasBrokenCredentials({ scheme, host, path, parameters = [], fragment }: Parts): boolean {
  if (!/^(\[[^\]]*\]|[^:]*)(:\d*)?$/.test(host)) return true;
  if (scheme.toLowerCase() === 'iscsi://' && path.includes('@') && !ISCSI_DISK.test(path)) return true;
  return [fragment, ...parameters.map(nameOf)].some((part) => part.includes('@'));
}

/** A part without `=` after a secret is the rest of it, cut off by an unescaped `&`. */
function secretsAmong(parameters: readonly string[]): boolean[] {
  let isInSecret = false;
  return parameters.map((parameter) => {
    isInSecret = isSecret(parameter) || (isInSecret && parameter !== '' && !parameter.includes('='));
    return isInSecret;
  });
}

function withoutSecretParameters(parts: Parts): Parts {
  if (!parts.parameters) return parts;
  const secrets = secretsAmong(parts.parameters);
  const parameters = parts.parameters.filter((_, i) => !secrets[i]);
  // The separator before a last secret stays, because records on disk name their disks so.
  return secrets.at(-1) ? { ...parts, parameters: [...parameters, ''], fragment: '' } : { ...parts, parameters };
}

function publicForm(uri: string): string {
  const parts = withoutSecretParameters(split(uri));
  const shown = join({ ...parts, credentials: undefined });
  if (!hasBrokenCredentials(split(uri))) return shown;
  const end = shown.lastIndexOf('@');
  return parts.scheme + (end < 0 ? `${parts.host.split(':', 1)[0]}:...` : shown.slice(end + 1));
}

/** A URI without its credentials and its secret parameters. In other text, a URI ends at the first space. */
export function withoutSecrets(text: string): string {
  return isUri(text) ? publicForm(text) : text.replace(URI_IN_TEXT, publicForm);
}

/** For a message that may quote any of these words. */
export function withoutSecretsOf(words: readonly string[], message: string): string {
  const uris = words.flatMap((word) => URI_IN_WORD.exec(word) ?? []).sort((one, other) => other.length - one.length);
  return uris.reduce((text, uri) => text.replaceAll(uri, () => publicForm(uri)), message);
}

/** A space in a secret splits its URI into several words, which errors would quote as bad arguments. */
export function requireWholeUris(words: readonly string[]): void {
  const first = words.findIndex((word) => word.includes('://') && /:\/\/[^/@[]*:[^/@]*$/.test(word));
  if (first >= 0 && words.slice(first + 1).some((word) => /^[^/]*@/.test(word)))
    throw invalid('a URI has a space in its secret; write it as %20');
}

/** `path` and `query` are decoded. */
export function parseUri(uri: string): { url: URL; path: string; query: Map<string, string> } {
  const parts = split(uri);
  const { parameters = [] } = parts;
  const secrets = secretsAmong(parameters);
  const isCut = parameters.some((parameter, i) => secrets[i] && !isSecret(parameter));
  const isBroken = uri.includes('@') && hasBrokenCredentials(parts);
  if (isBroken || isCut || (secrets.at(-1) && parts.fragment !== ''))
    throw invalid(`${publicForm(uri)}: not a valid URI; in a secret, write / ? # and & as %2F %3F %23 and %26`);
  try {
    const url = new URL(uri);
    // A bad escape in the parts that only some transports read is refused here too.
    [url.username, url.password, url.hostname].forEach(decodeURIComponent);
    // URLSearchParams would turn the "+" of a file name into a space.
    const pairs = parameters.filter(Boolean).map((pair) => pair.split(/=(.*)/s).map(decodeURIComponent));
    return { url, path: decodeURIComponent(url.pathname), query: new Map(pairs as [string, string][]) };
  } catch {
    throw invalid(`${publicForm(uri)}: not a valid URI; write ${URI_FORMS}`);
  }
}

/** The same place, named so that it means the same from any folder. */
export function absoluteUri(uri: string, folder: string): string {
  if (!isUri(uri)) return uri;
  const parts = split(uri);
  const parameters = parts.parameters?.map((parameter) => {
    const [name = '', file] = parameter.split(/=(.*)/s);
    if (!file || !FILE_PARAMETERS.includes(name)) return parameter;
    return `${name}=${encodeURIComponent(resolve(folder, decodeURIComponent(file))).replaceAll('%2F', '/')}`;
  });
  return join({ ...parts, parameters });
}
