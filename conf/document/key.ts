import { type Keyword, keywordsIn, type Scope, SCOPE_NAMES, sectionIn } from '../keywords/keywords.js';
import { ConfigError, didYouMean } from '../text/diagnostic.js';

export interface Step {
  name: string;
  /** The settings that tell this section from its siblings. */
  identity: [keyword: string, value: string][];
}

/** Where a setting lives: the sections from the top down, then the keyword. */
export interface Key {
  steps: Step[];
  keyword: Keyword;
  scope: Scope;
}

const FORMS =
  'defaults.KEYWORD, overrides.KEYWORD, overrides.protocol[TYPE].KEYWORD, multipaths[WWID].KEYWORD, ' +
  'devices[VENDOR,PRODUCT].KEYWORD, blacklist.KEYWORD or blacklist_exceptions.KEYWORD';

function stepsOf(section: string, selector: string | undefined): Step[] | undefined {
  const plain = (name: string): Step => ({ name, identity: [] });
  if (selector === undefined) {
    return ['defaults', 'overrides', 'blacklist', 'blacklist_exceptions'].includes(section)
      ? [plain(section)]
      : undefined;
  }
  if (section === 'multipaths') return [plain(section), { name: 'multipath', identity: [['wwid', selector]] }];
  if (section === 'overrides.protocol')
    return [plain('overrides'), { name: 'protocol', identity: [['type', selector]] }];
  // A comma inside a count such as {2,3} belongs to the expression.
  const [, vendor, product] = /^((?:\{\d*,\d*\}|[^,])+),(.+)$/.exec(selector) ?? [];
  if (section !== 'devices' || !vendor || !product) return undefined;
  return [
    plain(section),
    {
      name: 'device',
      identity: [
        ['vendor', vendor],
        ['product', product],
      ],
    },
  ];
}

export function parseKey(text: string): Key {
  const [, section = '', selector, name = ''] =
    /^([a-z_]+(?:\.protocol(?=\[))?)(?:\[(.+)\])?\.([^.[\]]+)$/.exec(text) ?? [];
  const steps = stepsOf(section, selector);
  if (!steps) throw new ConfigError(`"${text}" is not a key; write ${FORMS}`);
  const scope = steps.reduce<Scope>((parent, step) => sectionIn(parent, step.name)!, 'file');
  const keywords = keywordsIn(scope);
  const keyword = keywords.get(name);
  if (keyword) return { steps, scope, keyword: keywords.get(keyword.sameAs ?? name)! };
  throw new ConfigError(
    `"${name}" is not a keyword of ${SCOPE_NAMES[scope]}; ${didYouMean(name, keywords.keys(), '"dmstack conf keywords" lists them')}`,
  );
}
