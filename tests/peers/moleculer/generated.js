// Prints generated inputs with what Moleculer's own code makes of them, one JSON line each.
//
//   node generated.js params|keys SEED COUNT
"use strict";

// Dates without a zone are read in the process's own.
process.env.TZ = "UTC";

const [what, seed, count] = process.argv.slice(2);
const library = "fastest-validator";
const Validator = require(library);

let state = Number(seed) + 1;
/** A whole number below `limit`, from a Lehmer generator. */
const below = (/** @type {number} */ limit) => (state = (state * 48271) % 2147483647) % limit;
const chance = (/** @type {number} */ percent) => below(100) < percent;
/** @type {<T>(all: T[]) => T} */
const any = (all) => structuredClone(all[below(all.length)]);
/** @type {<T>(most: number, make: () => T) => T[]} */
const some = (most, make) => Array.from({ length: below(most + 1) }, make);

const NAMES = ["a", "b", "name", "z-1", "2", "10", "$id", "é", "it's", "a.b"];
const NUMBERS = [0, 1, -1, 2, 3, 5, 2.5, -0.5, 100, 1e21, 1.5e-7, 1700000000000, 9e15];
const FLAG = [true, true, true, false, 1];
const SIZE = [0, 1, 2, 3, 5, "2"];

/** Values that are right, or nearly right, for each type. @type {Record<string, unknown[]>} */
const SAMPLES = {
  string: [
    "",
    "a",
    "ab",
    "abc",
    "  Ab c\t",
    "\ufeffx\u0085",
    "ÄßİΣ",
    "😀",
    "a😀",
    "12",
    "-1.5",
    "1.",
    "a_b-1",
    "0aFF",
    "abc\n",
    "YQ==",
    "YWI=",
    "Y\\==",
    "Y\\I=",
    "====",
    "A1b2C3d4",
    "x/y",
  ],
  number: [
    ...NUMBERS,
    "5",
    " 5 ",
    "",
    "1e3",
    "0x1F",
    "0b11",
    "0o8",
    "0x",
    "-0x1",
    ".5",
    "5.",
    "+5",
    "1_0",
    "Infinity",
    "inf",
    "NaN",
    "5px",
    [5],
    [],
    ["2"],
    [1, 2],
    true,
  ],
  boolean: [true, false, 0, 1, 2, "true", "false", "1", "0", "on", "off", "TRUE", "yes", ""],
  date: [
    0,
    1.9,
    1700000000000,
    9e15,
    "1700000000000",
    " ",
    true,
    [2020],
    ["2020-01-05"],
    "2024",
    "2024-02",
    "2024-02-29",
    "2023-02-30",
    "2023-02-32",
    "2024-13-01",
    "2024-1-5",
    "0099-01-01",
    "+012024-01-01",
    "2024-02-29T12:30",
    "2024-02-29T12:30:15Z",
    "2024-02-29t12:30:15.1234z",
    "2024-02-29T24:00:00",
    "2024-02-29T24:00:01",
    "2024-02-29T12:30:15+02:00",
    "2024-02-29T12:30:15-0230",
    "2024-02-29T12",
    "2024-02-29T12:30:15 UTC",
    "2024-02-29 12:30",
    "2024-02-29 12:30:15.5 +02:00",
    "2024-02-29Z",
    "2024/02/29",
    "2/29/2024",
    "29/2/2024",
    "1/5",
    "5.1.24",
    "Feb 29, 2024",
    "29 February 2024 1:05 PM",
    "12:00 AM Jan 5 99",
    "Thu, 29 Feb 2024 12:30:15 GMT",
    "Thu Feb 29 2024 12:30:15 GMT+0100 (Central European Time)",
    "29-Feb-2024 10:00 EST",
    "March 2024",
    "item 5",
    "5 items",
    "tomorrow",
    "12:30",
  ],
  email: [
    "",
    "a@b.c",
    "a@b.co",
    " A@B.CO ",
    "a@b",
    "@b.c",
    "@@b.c",
    "a@.c",
    "a@b.",
    "a@b..",
    "a@@b.co",
    "a.b@c-d.example.org",
    "a..b@c.de",
    '"a b"@c.de',
    '""@c.de',
    "a@[10.0.0.1]",
    "a@[10.0.1]",
    "é@b.co",
    "a@é.co",
    "a,b@c.de",
  ],
  url: ["", "http://a", "https://a b", "http:// a", "http://", "ftp://a", "HTTP://a"],
  uuid: [
    "10ba038e-48da-487b-96e8-8d3b99b6d18a",
    "10BA038E-48DA-487B-A6E8-8D3B99B6D18A",
    "10ba038e-48da-487b-76e8-8d3b99b6d18a",
    "45745c60-7b1a-11e8-0c9c-2d42b21b1a3e",
    "10ba038e-48da-987b-96e8-8d3b99b6d18a",
    "10ba038e-48da-087b-96e8-8d3b99b6d18a",
    "10ba038e-48da-f87b-96e8-8d3b99b6d18a",
    "00000000-0000-0000-0000-000000000000",
    "10ba038e48da487b96e88d3b99b6d18a",
  ],
  mac: [
    "01:C8:95:4B:65:FE",
    "01-c8-95-4b-65-fe",
    "01C8.954B.65FE",
    "011:C8:95:4B:65:FE",
    "01:C8:95:4B:65:FEE",
    "01:C8-95:4B:65:FE",
    "01:C8:95:4B:65",
    "01C8.954.65FE",
  ],
  luhn: ["4532015112830366", "4532-0151-1283-0366", "4532015112830367", "0", "", "18", "x59"],
  currency: [
    "$12.20",
    "12.2",
    "12.222",
    "$1,234.50",
    "1,23",
    "-$5",
    "$-5",
    "$",
    ".5",
    "1.234,50",
    "€1 234",
    "1234",
    "$0",
  ],
  enum: ["a", "b", 1, "1", true, 2.5],
  equal: ["a", "1", 1, 0, "", true, false, [1], ["a"], "[object Object]", {}],
};

/** The options of each type, with the values to try. @type {Record<string, Record<string, unknown[]>>} */
const OPTIONS = {
  any: {},
  string: {
    convert: FLAG,
    trim: FLAG,
    trimLeft: FLAG,
    trimRight: FLAG,
    lowercase: FLAG,
    uppercase: FLAG,
    localeLowercase: FLAG,
    localeUppercase: FLAG,
    padStart: SIZE,
    padEnd: SIZE,
    padChar: ["0", "xy", 7, ""],
    empty: [true, false],
    min: SIZE,
    max: SIZE,
    length: SIZE,
    contains: ["a", "b c", 1],
    enum: [
      ["a", "abc"],
      ["", 12, null],
    ],
    pattern: [
      "^a",
      "^\\d+$",
      "^.$",
      "^(?=.*[A-Z])(?=.*\\d).{4,}$",
      "x/y",
      "\\bb\\s",
      "(a)\\1|\\x41",
      "[^\\w]",
      "",
    ],
    patternFlags: ["i", "u", "mi", "gy"],
    numeric: FLAG,
    alpha: FLAG,
    alphanum: FLAG,
    alphadash: FLAG,
    hex: FLAG,
    singleLine: FLAG,
    base64: FLAG,
  },
  number: {
    convert: FLAG,
    min: [0, 2, -1, 2.5, "3"],
    max: [0, 3, 1e21],
    equal: [5, 0],
    notEqual: [5, 0],
    integer: FLAG,
    positive: FLAG,
    negative: FLAG,
  },
  boolean: { convert: FLAG },
  date: { convert: [true] },
  email: {
    empty: FLAG,
    normalize: FLAG,
    mode: ["precise", "precise", "quick"],
    min: [6],
    max: [6],
  },
  url: { empty: FLAG },
  uuid: { version: [0, 1, 4, "4", 9] },
  mac: {},
  luhn: {},
  currency: {
    currencySymbol: ["$", "€"],
    symbolOptional: FLAG,
    thousandSeparator: [".", " "],
    decimalSeparator: [","],
    customRegex: ["/^\\d+$/"],
  },
  enum: {},
  equal: { value: ["a", 1, true, "", null], field: ["a", "b"], strict: FLAG },
  forbidden: { remove: FLAG },
  array: {
    convert: FLAG,
    empty: [true, false],
    min: SIZE,
    max: SIZE,
    length: SIZE,
    contains: ["a", 1, [1]],
    unique: FLAG,
    enum: [
      ["a", 1, null],
      [5, "5"],
    ],
  },
  tuple: { empty: [true, false] },
  object: { strict: [true, "remove", "remove", false], minProps: SIZE, maxProps: SIZE },
  record: {},
  multi: {},
};
const COMMON = {
  optional: FLAG,
  nullable: FLAG,
  default: [0, "x", false, null, [], { a: 1 }],
  label: ["The label"],
  messages: [
    {
      required: "{field} is missing {unknown}",
      string: "{actual} for a {field} field here",
      numberMin: "{actual} < {expected}",
    },
  ],
  description: ["ignored"],
};
const CONTAINERS = ["array", "tuple", "object", "record", "multi"];
const SCALARS = [
  ...Object.keys(OPTIONS).filter((type) => !CONTAINERS.includes(type)),
  "string",
  "string",
  "string",
  "number",
  "number",
  "date",
];

/** A rule in its long form. @type {(depth: number) => any} */
function rule(depth) {
  const type = any(depth > 0 && chance(45) ? [...CONTAINERS, "object", "array"] : SCALARS);
  /** @type {any} */
  const made = { type };
  const own = Object.entries(OPTIONS[type]);
  for (const [name, values] of own)
    if (chance(Math.min(75, 220 / own.length))) made[name] = any(values);
  for (const [name, values] of Object.entries(COMMON))
    if (chance(15)) made[name] = any(/** @type {unknown[]} */ (values));
  const inner = () => rule(depth - 1);
  if (type === "enum") made.values = any([["a", "b"], [1, true, null], []]);
  if (type === "array" && chance(80)) made.items = inner();
  if (type === "tuple" && chance(80)) made.items = [inner(), ...some(2, inner)];
  if (type === "multi") made.rules = [inner(), ...some(2, inner)];
  if (type === "object" && chance(85)) made.props = fields(depth - 1);
  if (type === "record" && chance(50))
    made.key = any([
      { type: "string", alpha: true, uppercase: true },
      { type: "number", convert: true },
    ]);
  if (type === "record" && chance(80)) made.value = inner();
  if (type === "record" && JSON.stringify(made).includes('"field"')) delete made.value;
  return made;
}

/** @type {(depth: number) => Record<string, any>} */
function fields(depth) {
  const field = () => {
    const [name, made] = [any(NAMES), rule(depth)];
    // A field that must equal itself, or the list that it is in, makes no sense.
    return [JSON.stringify(made).includes(`"field":"${name}"`) ? "other" : name, made];
  };
  return Object.fromEntries([field(), ...some(2, field)]);
}

/** @type {(object: object, change: (value: any) => unknown) => any} */
const mapValues = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([name, value]) => [name, change(value)]));

/** The same rule, or a similar one, in any of the ways in which people write it. @type {(long: any) => any} */
function written(long) {
  const { type, props, rules, ...options } = long;
  if (options.items)
    options.items = type === "tuple" ? options.items.map(written) : written(options.items);
  if (type === "record" && options.value) options.value = written(options.value);
  const shorthand = () => {
    const { items, ...rest } = options;
    const parts = Object.entries(items && /^\w+$/.test(items) ? rest : options).map(
      ([name, value]) =>
        value === true ? name : value === false && chance(50) ? `no-${name}` : `${name}: ${value}`,
    );
    return [items && /^\w+$/.test(items) ? `${items}[]` : type, ...parts].join(any(["|", " | "]));
  };
  const isPlain = (/** @type {unknown} */ value) =>
    typeof value !== "object" && !/^$|[|:]/.test(`${value}`);
  const short = Object.values(options).every(isPlain) && chance(50);
  if (rules)
    return chance(50) ? rules.map(written) : { type, ...options, rules: rules.map(written) };
  if (!props) return short ? shorthand() : { type, ...options };
  const members = mapValues(props, written);
  return short
    ? { $$type: shorthand(), ...members }
    : { type, ...options, [any(["props", "properties"])]: members };
}

/** Any JSON value. @type {(depth: number) => unknown} */
function json(depth) {
  if (depth > 0 && chance(20)) return some(3, () => json(depth - 1));
  if (depth > 0 && chance(25))
    return Object.fromEntries(some(3, () => [any(NAMES), json(depth - 1)]));
  return any([null, true, any(NUMBERS), any(SAMPLES.string), any(SAMPLES.enum)]);
}

/** A value that has a fair chance of passing. @type {(long: any) => unknown} */
function sample(long) {
  if (!long || chance(10)) return json(2);
  if (chance(4) || (long.type === "forbidden" && chance(60))) return undefined;
  const extra = () => some(chance(30) ? 2 : 0, () => [any(NAMES), json(1)]);
  switch (long.type) {
    case "array":
      return chance(15) ? sample(long.items) : some(3, () => sample(long.items));
    case "tuple":
      return long.items && chance(80) ? long.items.map(sample) : some(3, () => json(1));
    case "object":
      return { ...Object.fromEntries(extra()), ...mapValues(long.props ?? {}, sample) };
    case "record":
      return Object.fromEntries(some(3, () => [any(NAMES), sample(long.value)]));
    case "multi":
      return sample(any(long.rules));
    default:
      return SAMPLES[long.type] ? any(SAMPLES[long.type]) : json(2);
  }
}

function params() {
  const long = chance(85) ? { type: "object", props: fields(below(3)) } : rule(2);
  let schema = { ...long, $$root: true };
  if (long.rules && chance(50)) schema = long.rules.map(written);
  if (long.props && chance(90))
    schema = {
      ...mapValues(long.props, written),
      $$strict: any([true, "remove", false, undefined, undefined]),
    };
  const check = new Validator().compile(structuredClone(schema));
  const cases = Array.from({ length: 12 }).flatMap(() => {
    const text = JSON.stringify(sample(long) ?? {});
    const value = JSON.parse(text);
    try {
      const failures = check(value);
      return [failures === true ? { text, value } : { text, failures }];
    } catch {
      // The validator throws for a currency that is no string, and for `equal` outside an object.
      return [];
    }
  });
  return { schema: JSON.stringify(schema), cases };
}

const cachers =
  what === "keys" ? [14, 15].map((version) => require(`moleculer${version}`).Cachers.Memory) : [];

function keys() {
  const [params, meta, headers] = [0, 1, 2].map(() =>
    Object.fromEntries(some(4, () => [any(NAMES), json(3)])),
  );
  const path = () =>
    any(["", "", "", "#", "@"]) + any(NAMES) + any(["", "", "", ".a", "[0]", ".1.b", ".length"]);
  const paths = chance(60) ? some(3, path) : undefined;
  const maxParamsLength = any([0, 44, 50]);
  const [old, current] = cachers.map((Cacher) => new Cacher({ maxParamsLength }));
  const made = [
    old.getCacheKey("ACTION", params, meta, paths),
    current.getCacheKey({ name: "ACTION" }, { keys: paths }, { params, meta, headers }),
  ];
  // A key that is cut inside a surrogate pair reaches Redis with a replacement character.
  const keys = made.map((key) => Buffer.from(key).toString());
  const [text, metaText, headersText] = [params, meta, headers].map((value) =>
    JSON.stringify(value),
  );
  return { text, meta: metaText, headers: headersText, paths, maxParamsLength, keys };
}

for (let made = 0; made < Number(count); made++) {
  console.log(JSON.stringify(what === "params" ? params() : keys()));
}
