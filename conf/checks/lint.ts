// What is wrong only in the light of the whole configuration.
import { type Document, placeOf, type Section } from '../document/document.js';
import { type Diagnostic, lineSeenFrom, type Place } from '../text/diagnostic.js';
import { regexMatches, regexProblem } from '../text/posix-regex.js';
import { type Configuration, deviceKey, type Entry, entryOf, type Value } from '../settings/configuration.js';
import { combinationMistakes } from './combinations.js';
import { nameMistakes } from './names.js';
import { overriddenLines } from './overridden.js';
import { ruleMistakes } from './rules.js';
import { judge } from '../settings/resolve.js';
import { warningAt } from './warning.js';

const REQUIRED: Partial<Record<Section['scope'], string[]>> = {
  device: ['vendor', 'product'],
  multipath: ['wwid'],
  protocol: ['type'],
};
const SCSI_FIELD_LENGTHS = { vendor: 8, product: 16, revision: 4 };
const NVME_FIELD_LENGTHS = { product: 40, revision: 8 };
const FLAP_KEYWORDS = ['san_path_err_threshold', 'san_path_err_forget_rate', 'san_path_err_recovery_time'];
const MARGINAL_KEYWORDS = ['err_sample_time', 'err_rate_threshold', 'err_recheck_gap_time', 'double_failed_time'].map(
  (name) => `marginal_path_${name}`,
);
const LINUX_SHORTEST_SAMPLE = 120;
const MAX_NAME_BYTES = 127;

class Linter {
  readonly findings: Diagnostic[] = [];

  constructor(private readonly configuration: Configuration) {}

  checkEntries(documents: readonly Document[]): void {
    for (const { file, root } of documents) {
      const seen = new Map<string, Place>();
      for (const section of root.sections.flatMap(({ sections }) => sections)) {
        const entry = entryOf(file, section);
        const place = placeOf(file, section.opening!);
        const missing =
          REQUIRED[section.scope]?.filter(
            (keyword) => !section.settings.some((setting) => setting.keyword.name === keyword),
          ) ?? [];
        if (missing.length > 0)
          this.add(
            'error',
            place,
            'incomplete',
            `this ${section.name} has no ${missing.join(' or ')}`,
            'drops the whole entry',
            `add ${missing.join(' and ')}`,
          );
        const key =
          section.scope === 'device'
            ? deviceKey(entry)
            : section.scope === 'multipath'
              ? entry.get('wwid')?.text
              : undefined;
        const earlier = seen.get(key ?? '');
        if (earlier)
          this.add(
            'warning',
            place,
            'duplicate',
            `the ${section.name} on line ${earlier.line} is for the same disks`,
            'merges them; the later values win',
            'join the two',
          );
        if (key) seen.set(key, place);
      }
    }
  }

  checkMultipaths(): void {
    const aliases = new Map<string, Value>();
    for (const [wwid, entry] of this.configuration.multipaths) {
      const written = entry.get('wwid')!;
      const alias = entry.get('alias');
      const hidden = judge(this.configuration, { wwid }).blacklistedBy;
      if (hidden)
        this.warn(
          written,
          'never-matches',
          `the blacklist hides this WWID, on ${lineSeenFrom(written.place!, hidden.rule.place!)}`,
          'makes no map for it',
          'add the WWID to blacklist_exceptions',
        );
      if (/[*^$[\]]|^\s|\s$/.test(wwid))
        this.warn(
          written,
          'never-matches',
          'a WWID here is compared exactly, not as a pattern',
          'never matches the entry',
          'write the whole WWID',
        );
      if (!alias) continue;
      const rival = aliases.get(alias.text);
      if (rival)
        this.warn(
          alias,
          'duplicate-alias',
          `the alias ${alias.text} is also on ${lineSeenFrom(alias.place!, rival.place!)}`,
          'gives the name to one of the maps only',
          'give each WWID its own alias',
        );
      if (Buffer.byteLength(alias.text) > MAX_NAME_BYTES || ['', 'control', '.', '..'].includes(alias.text)) {
        this.add(
          'error',
          alias.place!,
          'invalid-value',
          `"${alias.text}" cannot be the name of a device`,
          'cannot make the map',
          `choose another name, of at most ${MAX_NAME_BYTES} bytes`,
        );
      }
      aliases.set(alias.text, alias);
    }
  }

  checkPatterns(): void {
    const { devices, blacklist, blacklist_exceptions: exceptions } = this.configuration;
    for (const entry of [...devices, ...blacklist.device, ...exceptions.device]) {
      const vendor = entry.get('vendor')?.text;
      const mayBeNvme = vendor === undefined || (!regexProblem(vendor) && regexMatches(vendor, 'NVME'));
      for (const [keyword, length] of Object.entries(mayBeNvme ? NVME_FIELD_LENGTHS : SCSI_FIELD_LENGTHS)) {
        const pattern = entry.get(keyword);
        if (!pattern || !/^[\w ,-]*$/.test(pattern.text) || pattern.text.length <= length) continue;
        this.warn(
          pattern,
          'never-matches',
          `${mayBeNvme ? 'an NVMe' : 'a SCSI'} ${keyword} has at most ${length} characters`,
          'never matches the entry',
          `use the ${keyword} that "multipath -ll" shows`,
        );
      }
    }
    for (const rule of [...blacklist.devnode, ...exceptions.devnode].filter(({ text }) => text.includes('/dev/'))) {
      this.warn(
        rule,
        'never-matches',
        'devnode is compared with names such as "sda"',
        'never matches it',
        'remove "/dev/"',
      );
    }
  }

  checkSettings(entry: Entry): void {
    const { defaults } = this.configuration;
    const inherited = (keyword: string): string | undefined => (entry.get(keyword) ?? defaults.get(keyword))?.text;
    const args = entry.get('prio_args');
    this.checkShakyPaths(entry, inherited);
    if (inherited('prio') === 'weightedpath' && (args ?? entry.get('prio')))
      this.checkWeights(args ?? entry.get('prio')!, inherited('prio_args') ?? '');
  }

  checkIntervals(): void {
    const { defaults } = this.configuration;
    const interval = defaults.get('polling_interval');
    const longest = defaults.get('max_polling_interval');
    if (interval?.text === '0')
      this.warn(interval, 'overridden', 'the polling interval cannot be 0', 'uses 1', 'write 1');
    else if (interval && longest && Number(interval.text) > Number(longest.text)) {
      this.warn(
        interval,
        'overridden',
        'polling_interval is longer than max_polling_interval',
        `uses ${longest.text} for both`,
        'raise max_polling_interval, or remove it',
      );
    }
  }

  private checkShakyPaths(entry: Entry, inherited: (keyword: string) => string | undefined): void {
    const firstOf = (keywords: string[]): Value | undefined =>
      keywords.map((keyword) => entry.get(keyword)).find((value) => value && value.text !== 'no');
    const lackingOf = (keywords: string[]): string[] =>
      keywords.filter((keyword) => (inherited(keyword) ?? 'no') === 'no');
    for (const [family, keywords] of [
      ['three san_path_err', FLAP_KEYWORDS],
      ['four marginal_path', MARGINAL_KEYWORDS],
    ] as const) {
      const first = firstOf(keywords);
      const lacking = lackingOf(keywords).join(' and ');
      if (first && lacking)
        this.warn(
          first,
          'incomplete',
          `the ${family} keywords work only together`,
          'holds no path back',
          `also set ${lacking}`,
        );
    }
    if (lackingOf(MARGINAL_KEYWORDS).length > 0) return;
    const flapping = firstOf(FLAP_KEYWORDS);
    const sample = entry.get('marginal_path_err_sample_time');
    if (flapping)
      this.warn(
        flapping,
        'overridden',
        'marginal_path_* takes the place of san_path_err_*',
        'ignores san_path_err_*',
        'keep one of the two',
      );
    if (sample && Number(sample.text) < LINUX_SHORTEST_SAMPLE)
      this.warn(
        sample,
        'risky-value',
        'so short a test is made only here',
        `tests for ${LINUX_SHORTEST_SAMPLE} seconds`,
        `outside a drill, write ${LINUX_SHORTEST_SAMPLE} or more`,
      );
  }

  private checkWeights(at: Value, args: string): void {
    const [kind = '', ...pairs] = args.split(/\s+/).filter(Boolean);
    const sound = (word: string, i: number): boolean => (i % 2 === 0 ? !regexProblem(word) : /^\d+$/.test(word));
    if (
      ['hbtl', 'devname', 'serial', 'wwn'].includes(kind) &&
      pairs.length > 0 &&
      pairs.length % 2 === 0 &&
      pairs.every(sound)
    )
      return;
    this.warn(
      at,
      'never-matches',
      'weightedpath lacks valid prio_args',
      'gives paths that match no pair the priority 0',
      'write prio_args "devname EXPRESSION PRIORITY ..."',
    );
  }

  private warn(value: Value, code: string, cause: string, linux: string, fix: string): void {
    this.findings.push(warningAt(value, code, cause, linux, fix));
  }

  private add(
    severity: Diagnostic['severity'],
    place: Place,
    code: string,
    cause: string,
    linux: string,
    fix: string,
  ): void {
    this.findings.push({ ...place, severity, code, cause, linux, fix });
  }
}

/** Everything that is wrong or risky in these files, in the order of their lines. */
export function lint(documents: readonly Document[], configuration: Configuration): Diagnostic[] {
  const linter = new Linter(configuration);
  linter.checkEntries(documents);
  linter.checkMultipaths();
  linter.checkPatterns();
  linter.checkIntervals();
  const { defaults, overrides, devices, multipaths } = configuration;
  for (const entry of [defaults, overrides, ...devices, ...multipaths.values()]) linter.checkSettings(entry);
  const files = documents.map(({ file }) => file);
  const ofMeaning = [ruleMistakes, nameMistakes, combinationMistakes, overriddenLines].flatMap((find) =>
    find(configuration),
  );
  return [...documents.flatMap(({ diagnostics }) => diagnostics), ...linter.findings, ...ofMeaning].sort(
    (one, other) => files.indexOf(one.file) - files.indexOf(other.file) || one.line - other.line,
  );
}
