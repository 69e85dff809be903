import { Transform } from 'class-transformer';
import { ArrayMaxSize, IsInt, Min } from 'class-validator';

export class BasketDto {
  /** In the query, they are written as `ids=1,2`. */
  @Transform(({ value }) => String(value).split(',').map(Number))
  @ArrayMaxSize(100)
  @IsInt({ each: true })
  @Min(1, { each: true })
  ids: number[];
}
