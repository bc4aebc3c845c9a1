! The yearly cost of a hot pipe under two layers of insulation, from cards on standard input.
program pipe
  implicit none
  real(8), parameter :: pi = 3.141592653589793d0
  character(len=10) :: label
  real(8) :: radius, inside, outside, price, thickness, conductivity, cost_per_m3
  real(8) :: outer, resistance, material, loss
  integer :: layers, i

  read (*, '(I5, 4F10.0)') layers, radius, inside, outside, price
  resistance = 0
  material = 0
  do i = 1, layers
    read (*, '(A10, 3F10.0)') label, thickness, conductivity, cost_per_m3
    outer = radius + thickness
    resistance = resistance + log(outer/radius)/(2*pi*conductivity)
    material = material + cost_per_m3*pi*(outer**2 - radius**2)
    radius = outer
  end do
  loss = (inside - outside)/(resistance + 1/(2*pi*radius*10))
  if (outside + loss/(2*pi*radius*10) > 60) write (*, '(A)') ' *** SURFACE TOO HOT TO TOUCH'
  write (*, '(A, D16.8)') ' HEAT LOSS  ', loss
  write (*, '(A, D16.8)') ' YEARLY COST', price*8.76d0*loss + material
end program
