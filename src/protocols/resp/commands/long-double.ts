// Redis adds floats with 64 bits of precision and prints 17 decimals, so that 0.1 + 0.2 is 0.3. A double would not do.

const PRECISION = 64;
const DECIMALS = 17;
const TEXT_BYTES_MAX = 5 * 1024;
/** Powers of two that such a float can reach. */
const [EXPONENT_MIN, EXPONENT_MAX] = [-16_445, 16_384];
const DECIMAL = /^([+-]?)(\d*)(?:\.(\d*))?(?:e([+-]?\d+))?$/i;
const HEXADECIMAL = /^([+-]?)0x([\da-f]*)(?:\.([\da-f]*))?(?:p([+-]?\d+))?$/i;

/** An exact fraction. */
type Ratio = readonly [numerator: bigint, denominator: bigint];
export type LongDouble = Ratio | 'infinite';

const bitsOf = (value: bigint): number => (value < 0n ? -value : value).toString(2).length;

/** Halves go to the even neighbour. */
function nearestInteger([numerator, denominator]: Ratio): bigint {
  if (numerator < 0n) return -nearestInteger([-numerator, denominator]);
  const whole = numerator / denominator;
  const twiceRest = 2n * (numerator % denominator);
  return twiceRest > denominator || (twiceRest === denominator && whole % 2n === 1n) ? whole + 1n : whole;
}

function shifted([numerator, denominator]: Ratio, bits: number): Ratio {
  return bits >= 0 ? [numerator << BigInt(bits), denominator] : [numerator, denominator << BigInt(-bits)];
}

function rounded(exact: Ratio): LongDouble {
  let bits = PRECISION - bitsOf(exact[0]) + bitsOf(exact[1]);
  const [numerator, denominator] = shifted(exact, bits);
  if (bitsOf(numerator / denominator) > PRECISION) bits--;
  bits = Math.min(bits, -EXPONENT_MIN);
  const mantissa = nearestInteger(shifted(exact, bits));
  return bitsOf(mantissa) - bits > EXPONENT_MAX ? 'infinite' : shifted([mantissa, 1n], -bits);
}

/** Undefined if the text is no number, or one out of range. */
export function parseLongDouble(bytes: Uint8Array): LongDouble | undefined {
  const text = bytes.length < TEXT_BYTES_MAX ? Buffer.from(bytes).toString('latin1') : '';
  if (/^[+-]?inf(inity)?$/i.test(text)) return 'infinite';
  const hexadecimal = HEXADECIMAL.exec(text);
  const [, sign, whole = '', fraction = '', exponent = '0'] = hexadecimal ?? DECIMAL.exec(text) ?? [];
  if (whole + fraction === '') return undefined;
  const digits = BigInt(`${hexadecimal ? '0x' : ''}${whole}${fraction}`) * (sign === '-' ? -1n : 1n);
  const power = Number(exponent) - fraction.length * (hexadecimal ? 4 : 1);
  if (digits === 0n) return [0n, 1n];
  if (Math.abs(power) > (hexadecimal ? 8 : 2) * TEXT_BYTES_MAX) return undefined;
  const scale = (hexadecimal ? 2n : 10n) ** BigInt(Math.abs(power));
  const value = rounded(power < 0 ? [digits, scale] : [digits * scale, 1n]);
  return value === 'infinite' || value[0] === 0n ? undefined : value;
}

/** Undefined if the sum is not finite. */
export function sumAsText(one: LongDouble, other: LongDouble): string | undefined {
  if (one === 'infinite' || other === 'infinite') return undefined;
  const total = rounded([one[0] * other[1] + other[0] * one[1], one[1] * other[1]]);
  if (total === 'infinite') return undefined;
  const scaled = nearestInteger([total[0] * 10n ** BigInt(DECIMALS), total[1]]);
  const digits = String(scaled < 0n ? -scaled : scaled).padStart(DECIMALS + 1, '0');
  const decimals = digits.slice(-DECIMALS).replace(/0+$/, '');
  return `${scaled < 0n ? '-' : ''}${digits.slice(0, -DECIMALS)}${decimals && '.'}${decimals}`;
}
